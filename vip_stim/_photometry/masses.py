"""From fluxes to absolute magnitudes, and by an isochrone to masses."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.geometry import Array
from .._base.types import FilePath, TableLike
from .._io.grids import AGE, as_grid, band_among, read_grid
from .._io.quantities import Quantity
from .._io.tables import Table, as_table, read_table
from .._prepare import values

# Without ages, masses come back in the table's own unit, so none is read.
_MASS = Quantity("mass", r"(mass(es)?|m)(_?m?_?(j|jup|jupiter|s|sun|sol|solar|e|earth))?", {})
_MAGNITUDE = Quantity("mag", r"(abs(olute)?_?)?mag(nitude)?s?(_.*)?|.*_mag", {})


class Isochrone(NamedTuple):
    masses: Array  # rising
    magnitudes: Array  # absolute

    def mass_at(self, magnitudes: ArrayLike) -> Array:
        return np.array([_least_sure_mass(one, *self) for one in np.asarray(magnitudes, float)])


class Magnitudes(NamedTuple):
    """How a result's fluxes become absolute magnitudes."""

    column: str  # that has them
    zero: float  # the magnitude of a value of 1 there
    parsecs: float

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        star_mag: ArrayLike | None,
        distance: ArrayLike,
        zero_point: ArrayLike | None,
    ) -> "Magnitudes":
        """M = m − 5 log₁₀(distance / 10 pc), without extinction."""
        parsecs = values.positive(distance, "distance", "pc")
        modulus = 5 * np.log10(parsecs / 10)
        if zero_point is not None:
            if "flux_jy" not in table:
                raise ValueError("a zero_point needs fluxes in janskys, and these have no unit")
            zero = 2.5 * np.log10(values.positive(zero_point, "zero_point", "Jy"))
            return cls("flux_jy", zero - modulus, parsecs)
        if "contrast" not in table:
            advice = "give the band's zero_point in Jy" if "flux_jy" in table else "give starphot"
            raise ValueError(
                f"a contrast needs starphot, and these were found without it; {advice}"
            )
        return cls("contrast", values.number(star_mag, "star_mag") - modulus, parsecs)

    def __call__(self, fluxes: ArrayLike) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.zero - 2.5 * np.log10(np.asarray(fluxes, float))


def with_masses(
    table: pd.DataFrame, ends: Mapping[str, Any], magnitudes: Magnitudes, isochrone: Isochrone
) -> pd.DataFrame:
    """With au, absolute magnitudes and masses. `ends` are each further mass's share of the flux."""
    if "separation_arcsec" not in table:
        raise ValueError("separations in au need arcseconds; give plsc")
    fluxes = table[magnitudes.column]
    shares = {"mass": 1, **ends}
    return table.assign(
        separation_au=table["separation_arcsec"] * magnitudes.parsecs,
        absolute_mag=magnitudes(fluxes),
        **{name: isochrone.mass_at(magnitudes(fluxes * share)) for name, share in shares.items()},
    )


def companion_masses(
    companions: pd.DataFrame, magnitudes: Magnitudes, isochrone: Isochrone
) -> pd.DataFrame:
    """Their interval is that of one standard error in flux. One that is not detected has none."""
    share = companions[f"{magnitudes.column}_error"] / companions[magnitudes.column]
    ends = {"mass_low": 1 - share, "mass_high": 1 + share}
    table = with_masses(companions, ends, magnitudes, isochrone)
    table.loc[table["status"] != "measured", ["mass", *ends]] = np.nan
    return table


def as_isochrone(given: FilePath | TableLike, age: ArrayLike | None, band: str | None) -> Isochrone:
    """From a grid at an `age`, in Jupiter masses; or from a table of one age, in its own unit."""
    myr = None if age is None else values.positive(age, "age", "Myr")
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if path and myr is not None and (grid := read_grid(path)):
        return _checked(*grid.isochrone(myr, band))
    try:
        table = read_table(path, [_MASS, _MAGNITUDE, AGE]) if path else as_table(given, "isochrone")
        if myr is None:
            return _checked(*_of_one_age(table, band))
    except (ValueError, IsADirectoryError):
        if path and myr is None and (grid := read_grid(path)):
            raise ValueError(
                f"{path} is a grid from {grid.span()}; give the star's age in Myr"
            ) from None
        raise
    if (grid := as_grid(table)) is None:
        raise ValueError(
            f"{table.source} needs columns mass and age to give an isochrone at an age"
        )
    return _checked(*grid.isochrone(myr, band))


def _of_one_age(table: Table, band: str | None) -> tuple[Array, Array]:
    named = [column for column in table.columns if _MASS.is_named(column.name)]
    mass = max(named, key=lambda column: len(column.name), default=None)  # M may be a band
    if band is not None and mass is not None:
        others = {column.name: column for column in table.columns if column is not mass}
        pair = mass, others[band_among([*others], band, table.source)]
    else:
        kept = [c for c in table.columns if c is mass or not _MASS.is_named(c.name)]
        pair = table._replace(columns=kept if len(kept) > 1 else table.columns).pair(
            _MASS, _MAGNITUDE
        )
    masses, magnitudes = (
        values.as_floats(table.numbers(column, quantity), f"the isochrone's {quantity.name}")
        for column, quantity in zip(pair, (_MASS, _MAGNITUDE), strict=True)
    )
    return masses, magnitudes


def _checked(masses: Array, magnitudes: Array) -> Isochrone:
    if masses.ndim != 1 or masses.shape != magnitudes.shape or len(masses) < 2:
        raise ValueError("isochrone needs two or more rows, each with a mass and a magnitude")
    if (bad := ~(np.isfinite(masses + magnitudes) & (masses > 0))).any():
        row = int(bad.argmax())
        raise ValueError(
            f"isochrone's row {row + 1} has a mass of {masses[row]:g} and a magnitude of "
            f"{magnitudes[row]:g}; both must be finite, and the mass above zero"
        )
    masses, magnitudes = np.unique(np.column_stack([masses, magnitudes]), axis=0).T
    if (repeated := np.diff(masses) == 0).any():
        raise ValueError(
            f"isochrone has several magnitudes for a mass of {masses[repeated.argmax()]:g}; give "
            "the rows of one age, or the age"
        )
    if magnitudes[-1] >= magnitudes[0]:
        raise ValueError(
            "isochrone's heaviest object is no brighter than its lightest; its second column must "
            "be absolute magnitudes, not fluxes or luminosities"
        )
    return Isochrone(masses, magnitudes)


def _least_sure_mass(limit: float, masses: Array, magnitudes: Array) -> float:
    """The mass above which every object is brighter than `limit`; NaN beyond the table.

    Burning deuterium makes some objects outshine heavier ones, so an isochrone may cross the
    limit several times. Only the heaviest crossing rules out all that lies above it. Magnitudes
    are interpolated in the logarithm of the mass, in which they are nearly straight.
    """
    (unseen,) = np.nonzero(magnitudes >= limit)
    if not unseen.size or magnitudes[-1] > limit:
        return np.nan
    last = slice(unseen[-1], unseen[-1] + 2)
    return float(np.exp(np.interp(-limit, -magnitudes[last], np.log(masses[last]))))
