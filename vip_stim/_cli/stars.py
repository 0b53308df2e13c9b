"""A survey's stars, from a list of folders or from a table with a row for each."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._io import text
from .._io.quantities import plain
from .._prepare import values
from .._prepare.limits import room_for
from ..observation import READ_OPTIONS
from .parser import UsageError, parse
from .runs import ERRORS
from .words import as_options

OPTIONS = READ_OPTIONS - {"angle_list", "verbose"} | {*ERRORS, "fap", "seed"}
FACTS = {"distance", "age", "star_mag", "zero_point", "band", "isochrone"}  # for masses
FILES = "cube", "angles", "psf", "ref", "mask", "transmission", "wavelengths", "spectrum", "smear"
_OTHERS = "folder", "star", "comment", "comments", "notes", "remarks"
_FLAGS = OPTIONS - {"cube", "angles", "psf_template", "cube_ref", "inputs", "nproc"}
_LISTS = "fwhm", "cxy", "starphot", "nd_factor", "wavelengths", "spectrum", "smear"
_OWN = "starphot", "star_mag"  # which no two stars share
_FILES_WORTH, _STARS_EACH = 20, 3
_UNITS = {
    "distance": "(pc|parsec)",
    "age": "myr",
    "star_mag": "mag",
    "zero_point": "jy",
    "plsc": "(arcsec|arcsec_pix|arcsec_px)",
    **dict.fromkeys(["fwhm", "crop", "mask"], "(px|pix|pixel)"),
    **dict.fromkeys(["psf_exposure", "cube_exposure"], "(s|sec)"),
}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Target(NamedTuple):
    name: str  # as text that any file can hold
    folder: str  # for its results
    path: Path
    options: dict[str, Any]  # of the whole job, with each file's whole path
    facts: dict[str, Any]


def is_table(given: object) -> bool:
    is_file = isinstance(given, str | os.PathLike) and Path(given).suffix.lower() in (
        ".csv",
        ".tsv",
        ".txt",
    )
    return is_file or isinstance(given, pd.DataFrame)


def stars_of(given: Any, shared: Mapping[str, Any]) -> list[Target]:
    """What a row leaves empty is as in the `shared` options."""
    shared = {name: value for name, value in shared.items() if value is not None or name == "fap"}
    if is_table(given):
        rows, root = _rows(given), Path() if isinstance(given, pd.DataFrame) else Path(given).parent
    elif isinstance(given, str | os.PathLike) or not isinstance(given, Iterable):
        raise TypeError(
            f"folders must be a list with a path for each star, or a .csv table, not {given!r}"
        )
    else:
        rows, root = [{"folder": folder} for folder in given], Path()
    for name in _OWN:
        if name in shared and sum(name not in row for row in rows) > 1:
            raise ValueError(
                f"one {name} cannot serve several stars; give a table with a column of that name"
            )
    stars = [_star(row, shared, root.expanduser()) for row in rows]
    counts = Counter(star.folder.casefold() for star in stars)
    if not stars or max(counts.values()) > 1:
        raise ValueError(
            "a survey needs one folder for each star, of different names, or else a table whose "
            f"column star names them; these are {[star.name for star in stars]}"
        )
    return stars


def stars_at_a_time(stars: list[Target]) -> int:
    """A job takes some times its files' size, and a process is worth starting for a few."""
    files = ([*s.path.glob("*")] if s.path.is_dir() else [s.path] for s in stars)
    largest = max(sum(one.stat().st_size for one in some if one.is_file()) for some in files)
    return min(room_for(_FILES_WORTH * largest), -(-len(stars) // _STARS_EACH))


def as_text(words: str) -> str:
    """A name's bytes that are no UTF-8 are spelt out."""
    return os.fsencode(words).decode("utf-8", "backslashreplace")


def _star(row: dict[str, Any], shared: Mapping[str, Any], root: Path) -> Target:
    path = root / Path(row.get("folder") or row["cube"]).expanduser()
    name = str(row.get("star") or Path(os.path.abspath(path)).name.removesuffix(".fits"))  # noqa: PTH100
    given = {**shared, **row}
    if "folder" not in row:
        del given["cube"]
    for key in given.keys() & {*FILES, "isochrone"}:
        given[key] = _located(given[key], path, root if key in row else Path())
    # A folder may not lead out of the survey's, nor take the name of one of its summaries.
    folder = name.replace("/", "_").replace("\\", "_")
    folder = (
        f"_{folder}"
        if not folder.strip(".") or (folder.lower().startswith("survey") and "." in folder)
        else folder
    )
    options, facts = ({key: given[key] for key in given.keys() & keys} for keys in (OPTIONS, FACTS))
    return Target(as_text(name), folder, path, options, facts)


def _located(name: Any, star: Path, otherwise: Path) -> Any:
    """A relative name is sought first in the star's folder. An array is left as it is."""
    if isinstance(name, list) and all(isinstance(one, str | os.PathLike) for one in name):
        return [_located(one, star, otherwise) for one in name]
    if not isinstance(name, str | os.PathLike):
        return name
    own, other = (folder / Path(name).expanduser() for folder in (star, otherwise))
    return other if star.is_file() or (other.exists() and not own.exists()) else own


def _rows(table: Any) -> list[dict[str, Any]]:
    if isinstance(table, pd.DataFrame):
        source, columns = "the table of stars", {str(name): [*table[name]] for name in table}
    else:
        source, path = str(table), Path(table).expanduser()
        parsed = text.read_commented(path, [*OPTIONS, *FACTS, *_OTHERS])
        columns = {column.name: [*column.cells] for column in parsed if column.name}
    columns = dict(_without_unit(name, cells, source) for name, cells in columns.items())
    values.refuse_unknown(columns, sorted({*OPTIONS, *FACTS, *_OTHERS}), source)
    rows = []
    for number, cells in enumerate(zip(*columns.values(), strict=True), 1):
        pairs = (
            (k, c.strip() if isinstance(c, str) else c) for k, c in zip(columns, cells, strict=True)
        )
        row = {
            key: cell for key, cell in pairs if np.ndim(cell) or not (pd.isna(cell) or cell == "")
        }
        if not row.keys() & {"folder", "cube"}:
            raise ValueError(f"{source} names no folder or cube in its row {number}")
        try:
            rows.append({key: _value(key, cell) for key, cell in row.items()})
        except (UsageError, ValueError) as error:
            raise ValueError(f"{source}, row {number}: {str(error).split('; see')[0]}") from None
    return rows


def _without_unit(heading: str, cells: list[Any], source: str) -> tuple[str, list[Any]]:
    """A heading may name its column's own unit, as "Distance (pc)" does."""
    name, unit, *_ = map(plain, [*re.split(r"[(\[]", heading), ""])
    if unit and name in _UNITS and not re.fullmatch(_UNITS[name] + "s?", unit):
        raise ValueError(
            f"{source} has {heading!r}; give {name} in {_UNITS[name].strip('()').split('|')[0]}"
        )
    return name if name in _UNITS else plain(heading), cells


def _value(key: str, cell: Any) -> Any:
    """Text is read as the flag of that name reads it."""
    if not isinstance(cell, str):  # pandas makes floats of a column of counts with a gap
        is_count = isinstance(cell, float) and cell.is_integer()
        return str(cell) if key == "folder" else int(cell) if is_count else cell
    if key == "register":
        return _TRUTHS[values.choice(cell.lower(), key, _TRUTHS)]
    if key in FACTS - {"band", "isochrone"}:
        return values.number(float(cell.replace(",", ".")), key)
    if key not in _FLAGS:
        return cell
    if re.fullmatch(r"\d{1,3}(\s\d{3})+([.,]\d+)?", cell) and key == "starphot":
        raise ValueError(f"{cell!r} may be one number or several; write 1200300, or 1.2e2 3e2")
    cell = re.sub(r"^(\d+)\.0+$", r"\1", cell)
    flag = f"--{key.replace('_', '-')}"
    words = cell.split() if key in _LISTS and not cell[0].isalpha() else [cell]
    if key == "select":
        flag, *words = (word for pair in cell.split() for word in (flag, pair))
    flags = parse(["run", "cube", "--out", ".", flag, *words])
    if len(flags.files) > 1:
        raise ValueError(f"{key} cannot be {cell!r}")
    return as_options(vars(flags))[key]
