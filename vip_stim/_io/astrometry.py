"""Published positions, in the tables that orbitize! reads."""

from pathlib import Path

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._prepare import values
from . import text

_FORMS = {
    "radec": ("raoff", "raoff_err", "decoff", "decoff_err", "radec_corr"),
    "seppa": ("sep", "sep_err", "pa", "pa_err", "seppa_corr"),
}
_EITHER = "quant1", "quant1_err", "quant2", "quant2_err", "quant12_corr"  # by ``quant_type``
_NAMES = ("epoch", "object", "quant_type", *_EITHER, *_FORMS["radec"], *_FORMS["seppa"])
_JULIAN = 2_400_000.5
COLUMNS = ["ra_offset", "dec_offset", "ra_offset_error", "dec_offset_error", "radec_corr"]


def read_astrometry(given: Path | pd.DataFrame, source: str) -> pd.DataFrame:
    """``object``, ``epoch`` as an MJD, and the `COLUMNS` in arcseconds.

    Radial velocities, and the rows of the star itself, are left out.
    """
    table = _as_text(given, source)
    if lacking := [name for name in ("epoch", "object") if name not in table]:
        raise ValueError(f"{source} is no table of orbitize!'s: it has no column {lacking[0]}")
    rows = []
    for number, row in enumerate(
        table.reindex(columns=_NAMES, fill_value="").to_dict("records"), 1
    ):
        try:
            which = values.number(_number(row["object"]), "object")
            if which != 0 and (position := _position(row)) is not None:
                rows.append((int(which), _mjd(row["epoch"]), *position))
        except ValueError as error:
            raise ValueError(f"{source}, row {number}: {error}") from None
    if not rows:
        raise ValueError(f"{source} has no position: none of raoff and decoff, or sep and pa")
    return pd.DataFrame(rows, columns=["object", "epoch", *COLUMNS])


def _as_text(given: Path | pd.DataFrame, source: str) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given.astype(object).where(given.notna(), "").astype(str)
    columns = text.read_commented(given, _NAMES)
    return pd.DataFrame(
        {column.name: [cell.strip() for cell in column.cells] for column in columns}
    )


def _number(cell: str) -> float:
    try:
        return float(cell.replace("−", "-").replace(",", ".") or "nan")
    except ValueError:
        raise ValueError(f"{cell!r} is not a number") from None


def _position(row: dict[str, str]) -> Array | None:
    forms = {**_FORMS, row["quant_type"].lower(): _EITHER}
    for form in _FORMS:
        first, first_error, second, second_error, corr = (_number(row[n]) for n in forms[form])
        if np.isnan([first, second]).all():
            continue
        errors, corr = np.array([first_error, second_error]), np.nan_to_num(corr)
        if not (np.isfinite([first, second, *errors]).all() and min(errors) > 0 and abs(corr) < 1):
            raise ValueError(
                f"{', '.join(forms[form][:4])} must all be numbers, with errors above 0 and a "
                "correlation within ±1"
            )
        place, slopes = np.array([first, second]), np.eye(2)
        if form == "seppa":
            east, north = np.sin(np.deg2rad(second)), np.cos(np.deg2rad(second))
            place, along = first * np.array([east, north]), np.deg2rad(first)
            slopes = np.array([[east, along * north], [north, -along * east]])
        covariance = slopes @ (np.outer(errors, errors) * [[1, corr], [corr, 1]]) @ slopes.T
        errors = np.sqrt(covariance.diagonal())
        return np.append(np.array([place, errors]) / 1000, covariance[0, 1] / errors.prod())
    return None


def _mjd(cell: str) -> float:
    """From an MJD, a Julian date, a decimal year, or a date such as 2015-06-12."""
    from astropy.time import Time

    try:
        number = _number(cell)
    except ValueError:
        try:
            return values.as_epoch(Time(cell.replace("/", "-"), scale="tai"))
        except ValueError:
            raise ValueError(f"{cell!r} is no date; give an MJD, or as 2015-06-12") from None
    if 1900 < number < 2200:
        number = Time(number, format="decimalyear", scale="tai").mjd
    return values.as_epoch(number - _JULIAN * (number > _JULIAN))
