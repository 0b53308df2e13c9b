"""Evolutionary grids as their makers distribute them: ATMO, BEX, and Lyon's such as AMES-Cond."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from astropy import units

from .._base.geometry import Array
from .._prepare import values
from . import text
from .files import content, kind_of
from .quantities import Quantity, plain
from .tables import Table

_MASS = Quantity(
    "mass",
    r"mass(es)?|m",
    {
        "jupiterMass": r"m?_?j(up(iter)?)?",
        "solMass": r"m_?s(un|ol(ar)?)?|solmass",
        "earthMass": r"m?_?earth",
    },
)
AGE = Quantity("age", r"age|t", {"Myr": "myrs?", "Gyr": "gyrs?", "yr": "y(ea)?rs?"})
_NO_BAND = re.compile(
    r"t_?eff.*|l(bol|um.*|_ls)?|r(adius.*|_gcm|_rs)?|lo?g_?g.*|gravity|g|d|li(_li0)?"
)
# Fortran's fields may touch, and are stars where a number does not fit.
_FIELD = re.compile(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?|\*+|nan", re.IGNORECASE)
_LYON_AGE = re.compile(r"^\W*t \(Gyr\) *= *(\S+)", re.MULTILINE)
_SAME_AGE = 1e-3  # in its logarithm: tables round their ages


class Tracks(NamedTuple):
    """A row for each mass at each age."""

    source: str
    masses: Array  # Jupiter's
    ages: Array  # Myr
    bands: pd.DataFrame  # absolute magnitudes, NaN where there is none; and any other columns

    def span(self, rows: Array | slice = slice(None)) -> str:
        return f"{self.ages[rows].min():.4g} to {self.ages[rows].max():.4g} Myr"

    def isochrone(self, age: float, band: str | None) -> tuple[Array, Array]:
        """Rising masses and their magnitudes, which are interpolated in the age's logarithm."""
        magnitudes = self.bands[band_among([*self.bands], band, self.source)].to_numpy()
        is_known, masses, found = np.isfinite(magnitudes), np.unique(self.masses), []
        for mass in masses:
            own = np.flatnonzero(is_known & (self.masses == mass))
            own = own[np.argsort(self.ages[own])]
            after = np.log(self.ages[own] / age)
            is_spanned = len(own) and after[0] < _SAME_AGE and after[-1] > -_SAME_AGE
            found.append(np.interp(0, after, magnitudes[own]) if is_spanned else np.nan)
        if (is_found := np.isfinite(found)).sum() < 2:
            span = self.span(is_known if is_known.any() else slice(None))
            raise ValueError(f"{self.source} has no isochrone at {age:g} Myr; it runs from {span}")
        return masses[is_found], np.array(found)[is_found]


def band_among(names: list[str], band: str | None, source: str) -> str:
    if band in names:  # even one that might be a luminosity or a radius, as L and R
        return str(band)
    names = [name for name in names if not _NO_BAND.fullmatch(plain(name))]
    alike = [name for name in names if band is None or name.casefold() == str(band).casefold()]
    if len(alike) == 1:
        return alike[0]
    fault = "several bands, so choose one with band" if band is None else f"no band {band!r}"
    raise ValueError(f"{source} has {fault}; its bands are {', '.join(names) or 'none'}")


def read_grid(path: Path) -> Tracks | None:
    """None if it is none of those. ATMO's may be a folder, with a file for each mass."""
    if path.is_dir():
        grids = [grid for file in sorted(path.glob("[!.]*.txt")) if (grid := read_grid(file))]
        if not grids:
            raise ValueError(f"{path} holds no .txt files of an evolutionary grid")
        _, masses, ages, bands = zip(*grids, strict=True)
        return Tracks(str(path), np.concatenate(masses), np.concatenate(ages), pd.concat(bands))
    if kind_of(path) != "text":
        return None
    words, source = text.decoded(content(path), str(path)), str(path)
    if len(blocks := _LYON_AGE.split(words)) > 1:
        heading = re.search(r"M/Ms.*", words)
        names = re.sub(r"M/Ms", "mass ", heading[0] if heading else "").split()
        parts = [_rows(block, names, source) for block in blocks[2::2]]
        ages = np.repeat(np.array(blocks[1::2], float), [len(part) for part in parts])
        table = pd.concat(parts)
        return _grid(source, table.pop("mass").to_numpy() * units.solMass, ages * units.Gyr, table)
    if heading := re.search(r"^# *1: *log\(Age/yr\), *2: *Mass/Mearth.*", words, re.MULTILINE):
        table = _rows(words, re.findall(r"\d+: *([^,\s]+)", heading[0]), source)
        ages, masses = (table.pop(name).to_numpy() for name in table.columns[:2])
        return _grid(source, masses * units.earthMass, 10**ages * units.yr, table)
    if heading := re.search(r"^# *(mass +age +teff .*)", words, re.MULTILINE | re.IGNORECASE):
        table = _rows(words, heading[1].split(), source)
        masses, ages = (table.pop(name).to_numpy() for name in table.columns[:2])
        # ATMO writes 0 where its atmospheres do not reach.
        return _grid(source, masses * units.solMass, ages * units.Gyr, table.replace(0, np.nan))
    return None


def as_grid(table: Table) -> Tracks | None:
    """From a table with a column of ages. Where no unit is named, they are Myr and Jupiter's."""
    named = [[c for c in table.columns if one.is_named(c.name)] for one in (_MASS, AGE)]
    if not all(named):
        return None
    mass, age = (max(some, key=lambda c: len(c.name)) for some in named)  # M may be a band
    others = (c for c in table.numeric() if c is not mass and c is not age)
    bands = pd.DataFrame({c.name: table.numbers(c, Quantity(c.name, "", {})) for c in others})
    return _grid(table.source, table.numbers(mass, _MASS), table.numbers(age, AGE), bands)


def _grid(source: str, masses: object, ages: object, columns: pd.DataFrame) -> Tracks:
    grid = Tracks(
        source,
        values.finite(masses, f"the masses in {source}", "jupiterMass"),
        values.finite(ages, f"the ages in {source}", "Myr"),
        columns,
    )
    if (grid.masses <= 0).any() or (grid.ages <= 0).any():
        raise ValueError(f"{source} has a mass or an age that is not above zero")
    return grid


def _rows(words: str, names: list[str], source: str) -> pd.DataFrame:
    """The lines that start with a number."""
    lines = [line for line in words.splitlines() if re.match(r"\s*\d", line)]
    rows = [
        [np.nan if "*" in cell else float(cell) for cell in _FIELD.findall(one)] for one in lines
    ]
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(names):
            raise ValueError(
                f"{source} names {len(names)} columns, but has {len(row)} numbers in the line "
                f"{line.strip()[:40]!r}; is it cut short?"
            )
    return pd.DataFrame(rows, columns=names)
