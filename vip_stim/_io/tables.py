"""Small tables, whether FITS, NumPy, ECSV or text: angles, spectra, throughputs and our results."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._base.messages import StimWarning, warn
from .._prepare import values
from . import text
from .contents import Image, few, scan, table_columns, warn_of_checksums
from .files import content, kind_of, reading
from .pixels import sections, stored
from .quantities import ANGLES, SPECTRUM, WAVELENGTHS, Quantity, plain
from .text import Column

SEPARATIONS = Quantity(
    "separation",
    r"(ang(ular)?_)?sep(aration)?s?|r|rad(ius|ii)?|rad_dists?|rho|dist(ance)?|offset",
    {
        "pix": r"pix(els?)?|px",
        "mas": r"mas|milliarcsec(ond)?s?",
        "arcsec": r"arcsec(ond)?s?|asec|(?<=[\[(])as|[\"″]|′′",
        "lambda/D": r"(lam(bda)?|λ|l)[ _]?(/|over)[ _]?d|lod",
    },
)
THROUGHPUT = Quantity(
    "throughput",
    r"(\w+_)?(throughput|thruput|trans(mission|mittance)?)|t",
    {"percent": r"%|per ?cent"},
)
# A column under one of these names holds that, and not whatever is sought.
_KNOWN = (ANGLES, WAVELENGTHS, SPECTRUM, Quantity("time", r"(m?jd|time|date|utc?)(_obs)?", {}))
_KEYS = ("companion", "channel", "trial", "method", "threshold")
_FORMULA = r"^(?=[-=+@\t\r'])"  # a spreadsheet would run such a cell, unless an apostrophe leads
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1_0": True, "0_0": False}


class Table(NamedTuple):
    source: str
    columns: list[Column]
    doubtful: str = ""  # a line of text that was taken for a heading, and may be spoilt data

    def vector(self, quantity: Quantity, wanted: str | int | None = None) -> Any:
        """A column's numbers, with their unit if the file names it."""
        return self.numbers(self._pick(quantity, wanted), quantity)

    def numbers(self, column: Column, quantity: Quantity) -> Any:
        cells = column.cells
        if column.lines:
            cells = text.numbers(column, self.source, quantity in (WAVELENGTHS, SPECTRUM))
        if getattr(cells, "unit", None) and quantity.units and not quantity.unit_in(column.unit):
            return cells  # in a unit that astropy knows better
        label = f"{column.name} {column.unit}" if column.lines else column.unit or column.name
        cells = values.as_floats(cells, self.source)
        return quantity.with_unit(cells, label.strip(), self.source)

    def pair(self, first: Quantity, second: Quantity) -> tuple[Column, Column]:
        """By their names; or, if there are only two, the unnamed take the places that are left."""
        offered = self.numeric()
        is_wide = (
            len(offered) > 1 and len(offered[0].cells) == 2 and not any(c.name for c in offered)
        )
        # Of two by two numbers, text has columns; and an array has rows, as VIP's do.
        if is_wide and (len(offered) > 2 or not offered[0].lines):
            rows = np.transpose([column.cells for column in offered])
            lines = offered[0].lines
            offered = [Column("", rows[i], [*lines[i : i + 1]] * rows.shape[1]) for i in (0, 1)]
        if len(offered) != 2:
            if len(offered) < 2:
                raise ValueError(f"{self.source} needs two columns, {first.name} and {second.name}")
            return self._pick(first), self._pick(second)
        one, other = offered
        for name in (c.name for c in offered if any(q.is_named(c.name) for q in _KNOWN)):
            raise ValueError(
                f"{self.source} has {name}, where {first.name} and {second.name} are needed"
            )
        is_swapped = first.is_named(other.name) or second.is_named(one.name)
        return (other, one) if is_swapped and not first.is_named(one.name) else (one, other)

    def texts(self, length: int) -> list[list[str]]:
        """The columns that may name files."""
        arrays = (np.asarray(column.cells) for column in self.columns)
        return [c.astype(str).tolist() for c in arrays if c.dtype.kind in "SU" and len(c) == length]

    def require_first_row(self, count: int, needed: int) -> None:
        """Only the count can tell a title from a spoilt first number."""
        if self.doubtful and count == needed - 1:
            raise ValueError(
                f"{self.source}, {self.doubtful} is not a number, and without it there are "
                f"{count} values where {needed} are needed"
            )

    def numeric(self) -> list[Column]:
        return [c for c in self.columns if _is_numeric(c)]

    def _pick(self, quantity: Quantity, wanted: str | int | None = None) -> Column:
        """The column asked for by name or by number from 1, else the only likely one."""
        # In text a user counts every column, and a named one that is all spoilt is still it.
        offered = [column for column in self.columns if column.lines or _is_numeric(column)]
        if wanted is None and not any(column.name for column in offered):
            offered = numeric if len(numeric := self.numeric()) == 1 else offered
        if not offered:
            raise ValueError(f"{self.source} holds no numbers")
        listing = ", ".join(c.name or str(index + 1) for index, c in enumerate(offered[:12]))
        listing += ", …" * (len(offered) > 12)
        if wanted is not None:
            name = str(wanted)
            matches = [c for c in offered if c.name == name] or [
                c for c in offered if plain(c.name) == plain(name)
            ]
            if len(matches) == 1:
                return matches[0]
            if name.isdecimal() and 1 <= int(name) <= len(offered):
                return offered[int(name) - 1]
            raise ValueError(
                f"{self.source} has no single column {name!r}; its columns are {listing}"
            )
        likely = [column for column in offered if quantity.is_named(column.name)]
        if len(likely) == 1:
            return likely[0]
        advice = quantity.advice or f"name one {quantity.name!r}"
        if len(offered) > 1:
            raise ValueError(f"{self.source} has several columns ({listing}); {advice}")
        if any(other.is_named(listing) for other in _KNOWN):
            raise ValueError(f"{self.source} has no {quantity.name} column, only {listing}")
        return offered[0]


def _is_numeric(column: Column) -> bool:
    return (
        text.has_numbers(column) if column.lines else np.asarray(column.cells).dtype.kind in "iuf"
    )


def read_table(path: Path, sought: Sequence[Quantity], wanted: str | int | None = None) -> Table:
    """Every column of a file. In text, the heading names what is `sought` or `wanted`."""
    source = str(path)
    if kind_of(path) == "text":
        words = text.decoded(content(path), source)
        if words.startswith("# %ECSV"):
            from astropy.table import Table as Ecsv

            with reading(path):
                return as_table(Ecsv.read(words.splitlines(), format="ascii.ecsv"), source)
        return Table(
            source,
            *text.read_columns(words, source, sought, None if wanted is None else str(wanted)),
        )
    file = scan(path)
    warn_of_checksums([file])
    if file.images and file.images[0].dtype.names:
        return as_table(np.array(stored(file.images[0])), source)
    rows = [image for image in file.images if len(image.shape) == 1]
    if rows and wanted is not None and not rows[0].headers:
        raise ValueError(f"{path} is a plain array and has no column {wanted!r}")
    columns = [Column(i.name, _values(i), unit=str(i.own("BUNIT", ""))) for i in rows]
    for table in file.tables:
        columns += [
            Column(name, cells, (), unit) for name, unit, cells in table_columns(path, table)
        ]
    if any(map(_is_numeric, columns)) or not file.images:
        return Table(source, columns)
    image = file.images[0]
    if len(image.shape) != 2 or (wanted is None and len(sought) < 2):
        held = few([f"an array of shape {image.shape}" for image in file.images], 1)
        raise ValueError(f"{path} holds {held}, not one row or column of numbers")
    unit = str(image.own("BUNIT", "")) * (len(sought) < 2)
    return Table(source, [Column("", cells, (), unit) for cells in _values(image).T])


def as_table(given: Any, source: str) -> Table:
    """From a pandas or astropy table, a dict of columns, or an array with or without names."""
    names = getattr(getattr(given, "dtype", None), "names", None)
    if names is None and isinstance(given, Mapping | pd.DataFrame):
        names = list(given)
    if names is not None:
        return Table(source, [Column(str(name), given[name]) for name in names])
    if (array := values.as_floats(given, source)).ndim != 2:
        raise ValueError(f"{source} must be a table, not an array of shape {array.shape}")
    return Table(source, [Column("", cells) for cells in array.T])


def _values(image: Image) -> Array:
    with sections(image.path) as read:
        return read(image, np.s_[:,] * len(image.shape))


def read_vector(
    path: Path, quantity: Quantity, column: str | None = None, count: int | None = None
) -> Any:
    """Numbers from an image, a table or text; with their unit, if the file names it.

    `count` is how many there should be, where that is known.
    """
    table = read_table(path, [quantity], column)
    vector = table.vector(quantity, column)
    table.require_first_row(len(vector), count or 0)
    return vector


def read_angles(path: Path, column: str | None = None) -> Any:
    return read_vector(path, ANGLES, column)


def read_throughput(path: Path, plsc: float | None) -> Array:
    """A coronagraph's table as two rows: rising separations in pixels, and the throughput."""
    table = read_table(path, [SEPARATIONS, THROUGHPUT])
    first, second = table.pair(SEPARATIONS, THROUGHPUT)
    if SEPARATIONS.unit_in(f"{first.name} {first.unit}") == "lambda/D":
        raise ValueError(f"{path} has separations in λ/D; give them in pixels, mas or arcsec")
    separations = table.numbers(first, SEPARATIONS)
    if str(getattr(separations, "unit", "pix")) == "pix":
        separations = values.as_floats(separations, str(path))
    elif plsc is None:
        raise ValueError(f"{path} has separations in {separations.unit}, which need plsc (--plsc)")
    else:
        separations = values.as_floats(separations, str(path), "arcsec") / plsc
    rows = np.array(
        [separations, values.as_floats(table.numbers(second, THROUGHPUT), str(path), "")]
    )
    if not np.isfinite(rows).all():
        row = np.isfinite(rows).all(axis=0).argmin()
        where = f"line {first.lines[row]}" if first.lines else f"row {row + 1}"
        raise ValueError(
            f"{path}, {where}: {rows[:, row].tolist()} is not a pair of finite numbers"
        )
    return rows[:, ::-1] if (np.diff(rows[0]) < 0).all() else rows


def write_csv(table: pd.DataFrame, path: Path) -> None:
    path.write_text(_as_text(table), encoding="utf-8", newline="")


def layout(table: pd.DataFrame) -> dict[str, Any]:
    """What `read_csv` needs to give the table back, and to know that it is whole."""
    return {
        "rows": len(table),
        "columns": table.dtypes.astype(str).to_dict(),
        "order": " ".join(map(str, _by_keys(table))),
        "last": _as_text(table.tail(1)).splitlines()[-1],
    }


def landmarks(table: pd.DataFrame) -> dict[str, Any]:
    """What shows that a cell was spoilt: each column's labels, or its count of missing numbers."""
    marks: dict[str, Any] = {}
    for name, cells in table.items():
        if not pd.api.types.is_numeric_dtype(cells):
            marks[name] = sorted({*map(str, cells), *[""] * bool(cells.isna().any())})
        elif pd.api.types.is_float_dtype(cells):
            marks[name] = int((~np.isfinite(cells)).sum())
    return marks


def read_csv(
    path: Path,
    rows: int | None = None,
    columns: Mapping[str, str] | None = None,
    order: str | None = None,
    last: str | None = None,
    marks: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """In the order that it was written in, with any columns that were added at the end.

    The arguments are the table's `layout` and `landmarks`, which early formats lack.
    """
    words, columns = text.decoded(path.read_bytes(), str(path)), columns or {}
    *_, end = words.split("\n")
    if (
        end
        and not words.endswith("\r")
        and (last is None or (last != end and last.startswith(end)))
    ):
        raise EOFError("its last line is cut short")
    parsed = text.read_written(words, path.name, columns, rows)
    cells = {column.name or f"Unnamed: {index}": column for index, column in enumerate(parsed)}
    if lacking := [name for name in columns if name not in cells]:
        raise ValueError(f"it lacks the column {lacking[0]}, which it was written with")
    if len(cells) < len(parsed):
        raise ValueError("two of its columns have one name")
    if rows not in (None, count := len(parsed[0].cells)):
        raise ValueError(f"it has {count} rows, and was written with {rows}")
    kinds = {**columns, **{n: "str" * (n == "method") for n in cells if n not in columns}}
    table = pd.DataFrame(
        {n: _typed(cells[n], kind, path.name, order is not None) for n, kind in kinds.items()}
    )
    for name, mark in (marks or {}).items():
        table[name] = _as_written(table[name], mark, cells[name], path)
    if order is None:
        return table
    written = np.argsort(np.array(order.split(), int))
    return table.iloc[_by_keys(table[list(columns)])[written]].reset_index(drop=True)


def _typed(column: Column, kind: str, source: str, is_escaped: bool) -> pd.Series:
    """A column that the user added has no `kind`, and gets the narrowest that holds it."""
    cells = pd.Series(column.cells, dtype=str)
    if kind in ("str", "object"):  # a name such as "1" or "NA" is still a name
        return (cells.str.removeprefix("'") if is_escaped else cells).astype(kind)
    truths = [_TRUTHS.get(plain(cell)) for cell in column.cells]
    if kind == "bool" or (not kind and len(cells) and cells.str.isalpha().all()):
        if None not in truths:
            return pd.Series(truths, dtype=bool)
        if kind:
            raise _bad_cell(column, truths.index(None), source, "True or False")
    try:  # not by pandas, some versions of which lose the last digit
        numbers = text.numbers(column, source, True, "nan")
    except ValueError:
        if kind:
            raise
        return cells
    is_whole = np.isfinite(numbers) & (numbers == numbers.round())
    if "int" in kind and not is_whole.all():
        raise _bad_cell(column, int(is_whole.argmin()), source, "a whole number")
    is_count = len(cells) and cells.str.fullmatch(r"-?\d+").all()
    return pd.Series(numbers).astype(kind or ("int64" if is_count else float))


def _bad_cell(column: Column, row: int, source: str, what: str) -> ValueError:
    return ValueError(
        f"{source}, line {column.lines[row]}: {column.cells[row][:40]!r} is not {what}, in the "
        f"column {column.name!r}"
    )


def _as_written(cells: pd.Series, mark: list[str] | int, column: Column, path: Path) -> pd.Series:
    """Labels get their own spelling back. A cell that holds something else now is named."""
    if isinstance(mark, list):
        spelling = {plain(label): label for label in mark}
        respelt = [c if c in mark else spelling.get(plain(c), c) for c in cells]
        cells = pd.Series(respelt, dtype=cells.dtype)
        changed = ~cells.isin(mark)
    else:
        changed = ~np.isfinite(cells) & ((~np.isfinite(cells)).sum() > mark)
    if changed.any():
        places = [
            f"line {column.lines[i]}: {column.cells[i][:30]!r}"
            for i in np.flatnonzero(changed).tolist()
        ]
        warn(
            f"{path}'s column {column.name!r} was written with other cells ({few(places)})",
            StimWarning,
        )
    return cells


def _by_keys(table: pd.DataFrame) -> Any:
    keys = [key for key in _KEYS if key in table] or list(table.filter(["separation"]))
    return table.reset_index(drop=True).sort_values(keys, kind="stable").index.to_numpy()


def _as_text(table: pd.DataFrame) -> str:
    texts = (name for name in table if not pd.api.types.is_numeric_dtype(table[name]))
    safe = {n: table[n].astype(str).str.replace(_FORMULA, "'", regex=True) for n in texts}
    return str(table.assign(**safe).to_csv(index=False, lineterminator="\n"))
