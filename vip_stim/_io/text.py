"""Columns, their names and their numbers, from text as people and spreadsheets write it.

Astropy splits the lines. Its readers would guess at the rest in silence, and split ``-14,27`` in
two, so the separator, the heading and the decimal mark are settled here, or else refused.
"""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np

from .._base.geometry import Array
from .files import content
from .quantities import Quantity, plain

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf)°?", re.IGNORECASE)
# What stands in a number's place, and so is a bad value and not a heading: "(14.25)", "n/a".
_VALUE = re.compile(rf"{_NUMBER.pattern}|\W*\d[\d., ]*\W*|#?n/?a|null|#\S+[!?]", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and no comment.
_COMMENT = re.compile(r"^\s*(%|!|//)|(^|\s)#+(?!N/A|[A-Z/0]+[!?])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(\.\d{3})+,\d+|( \d{3})+[.,]\d+)")
# Excel's hint, the fence of a pasted block, and a rule above, within or below a table.
_NO_DATA = re.compile(r"sep=.|(```|~~~)\w*|[\s+|:]*[-=_*~─═]{3}[-=_*~─═\s+|:]*")
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|mean|average):?", re.IGNORECASE)


class Column(NamedTuple):
    name: str
    cells: Any  # strings if it comes from text, and otherwise an array
    lines: Sequence[int] = ()  # each cell's, in text
    unit: str = ""  # as it is written under the name, or in a FITS header


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_columns(
    text: str, source: str, sought: Sequence[Quantity], wanted: str | None
) -> tuple[list[Column], str]:
    """The columns; and the last heading with its line, if it could be a spoilt first row.

    The heading is the row that names the `wanted` column, or else one of those `sought`.
    """

    def is_name(cell: str) -> bool:
        return plain(cell) == plain(wanted) if wanted else any(q.is_named(cell) for q in sought)

    lines, comments = _split_comments(_normalised(text))
    delimiter = _delimiter([line for _, line in lines])
    rows = _filled([_Row(number, _cells(line, delimiter)) for number, line in lines])
    start = next((i for i, row in enumerate(rows) if _is_data(row, rows[-1])), None)
    if start is None:
        raise ValueError(f"{source} holds no numbers")
    across = list(filter(_is_labelled, rows))
    if len(across) > 1 and across[-1] is rows[-1] and any(is_name(r.cells[0]) for r in across):
        return list(map(_across, across)), ""

    def is_heading(row: _Row) -> bool:
        cells = [*row.cells, " ".join(row.cells)]
        return any(is_name(cell) or any(q.is_unit(cell) for q in sought) for cell in cells)

    # A row with a number where the last row has one is data, however spoilt its other cells.
    while start and not is_heading(above := rows[start - 1]):
        pairs = zip(above.cells, rows[-1].cells, strict=False)
        shares = any(_VALUE.fullmatch(cell) and _VALUE.fullmatch(last) for cell, last in pairs)
        is_named = any(map(is_heading, rows[: start - 1]))
        is_alike = len(above.cells) == len(rows[-1].cells) and delimiter is not None
        if not (shares and (is_named or (is_alike and re.search(r"\d", above.cells[0])))):
            break
        start -= 1
    doubtful = ""
    if start and not is_heading(above := rows[start - 1]):
        doubtful = f"line {above.line}: {' '.join(above.cells)[:40]!r}"
    remarks = [_Row(n, _cells(line, delimiter)) for n, line in comments if n < rows[start].line]
    headers, rows = [row.cells for row in sorted(remarks + rows[:start])], rows[start:]

    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if not any(row.cells[-1] for row in rows):
        headers = [cells + [""] * (len(cells) == width - 1) for cells in headers]
    names, units = _heading(headers, width, source, sought, is_name)
    if len(rows) == 1 and wanted is None and sum(map(is_name, names)) not in range(1, width):
        title = next((t for t in map(" ".join, headers[::-1]) if is_name(t)), "")
        column = _across(rows[0])
        return [column._replace(name=column.name or title)], ""
    if width == 1:
        rows = [_Row(row.line, [(delimiter or " ").join(row.cells)]) for row in rows]
    return _down(rows, names, units, source), doubtful


def read_written(text: str, source: str, names: Collection[str], count: int | None) -> list[Column]:
    """The columns of a table that was written with these `names` and `count` rows.

    They get their names back. Its cells may be any text, so nothing in it is a comment.
    """
    known, best = {plain(name): name for name in names}, []
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        rows = [_Row(reader.line_num, cells) for cells in reader]
        for index, row in enumerate(rows[:50]):
            score = len(known.keys() & set(map(plain, row.cells))) if known else len(row.cells)
            best.append(((score, -index), rows[index:]))
    if not best:
        raise ValueError("it is empty")
    header, *rows = max(best, key=lambda pair: pair[0])[1]
    headings = [known.get(plain(cell), cell.strip()) for cell in header.cells]
    rows = [row for row in rows if row.cells and not _NO_DATA.fullmatch(row.cells[0].strip())]
    rows = rows if len(rows) == count else _filled(rows)
    if len(rows) - 1 == count and not any(
        re.search(r"\d|^\s*(nan|true|false)", c, re.I) for c in rows[0].cells
    ):
        del rows[0]  # units
    return _down(rows, headings, [""] * len(headings), source)


def read_commented(path: Path, names: Collection[str]) -> list[Column]:
    """The same from a file, without its comments. A spreadsheet's #DIV/0! is none."""
    lines = decoded(content(path), str(path)).splitlines()
    lines = [re.sub(r"(^|\s)#(?![A-Z/0]+[!?]|N/A|\d).*", "", line) for line in lines]
    if not any(mark in "".join(lines) for mark in ",;\t"):
        lines = ["\t".join(line.split()) for line in lines]
    if not any(lines):
        raise ValueError(f"{path} is empty")
    return read_written("\n".join(lines), str(path), names, None)


def _filled(rows: list[_Row]) -> list[_Row]:
    """Without the empty rows, and a spreadsheet's totals under the last."""
    rows = [row for row in rows if any(map(str.strip, row.cells))]
    has_total = [any(_TOTAL.fullmatch(cell.strip()) for cell in row.cells[:1]) for row in rows]
    return rows[:-1] if has_total[-1:] == [True] and sum(has_total) == 1 < len(rows) else rows


def _is_labelled(row: _Row) -> bool:
    label, *rest = filter(None, row.cells)
    return (
        not _VALUE.fullmatch(label)
        and 2 * sum(map(bool, map(_VALUE.fullmatch, rest))) > len(rest) > 1
    )


def _across(row: _Row) -> Column:
    cells = list(row.cells)
    while not cells[-1]:
        cells.pop()
    label = "" if _VALUE.fullmatch(cells[0]) or re.search(r"\d\.\d", cells[0]) else cells.pop(0)
    return Column(label, cells, [row.line] * len(cells))


def _down(rows: list[_Row], names: list[str], units: list[str], source: str) -> list[Column]:
    width, lines = len(names), [row.line for row in rows]
    for row in rows:
        if len(row.cells) < width or any(map(str.strip, row.cells[width:])):
            raise ValueError(
                f"{source}, line {row.line}: {len(row.cells)} field(s) where the table has "
                f"{width}: {' | '.join(row.cells)[:60]!r}"
            )
    cells = [[row.cells[i] for row in rows] for i in range(width)]
    parts = zip(names, cells, units, strict=True)
    columns = [Column(name, one, lines, unit) for name, one, unit in parts]
    while len(columns) > 1 and not (columns[-1].name or any(columns[-1].cells)):
        columns.pop()  # a separator ended each line
    return columns


def _heading(
    headers: list[list[str]],
    width: int,
    source: str,
    sought: Sequence[Quantity],
    is_name: Callable[[str], bool],
) -> tuple[list[str], list[str]]:
    """Each column's name, and its unit in the rows under the names."""
    headers = [cells for cells in headers if re.search(r"[\w°%]", "".join(cells).replace("_", ""))]
    if width == 1:
        headers = [[" ".join(cells)] for cells in headers]
    # Between blanks, the unit in "pa [deg]" is a field of its own.
    joined = [re.split(r"\0(?![\[(])", "\0".join(cells)) for cells in headers]
    for index, cells in enumerate(joined):
        if len(cells) == width != len(headers[index]):
            headers[index] = [cell.replace("\0", " ") for cell in cells]
    full = [i for i, cells in enumerate(headers) if len(cells) == width]
    if not full:
        return [""] * width, [""] * width

    def is_unit(cell: str) -> bool:
        return any(quantity.is_unit(cell) for quantity in sought)

    named = [i for i in full if any(map(is_name, headers[i]))]
    unitless = [i for i in full if not any(map(is_unit, headers[i]))]
    at = (named or unitless or full)[-1]
    units = [""] * width
    for cells in headers[at + 1 :]:
        stated = list(filter(is_unit, cells))
        if len(cells) == width:
            units = [new if new in stated else old for old, new in zip(units, cells, strict=True)]
        elif any(len({q.unit_in(cell) for cell in stated} - {None}) > 1 for q in sought):
            raise ValueError(f"{source} has {len(cells)} units for {width} columns; give each one")
        elif stated:  # between blanks, a column without a unit leaves no field
            units = [" ".join(dict.fromkeys(stated))] * width
    return headers[at], units


def has_numbers(column: Column) -> bool:
    return any(map(_NUMBER.fullmatch, column.cells))


def numbers(column: Column, source: str, may_be_large: bool, blank: str = "") -> Array:
    """Its cells as floats, with `blank` for an empty one. A bad cell is named by its line.

    A point or a comma may mark the thousands, if the numbers `may_be_large`. A `blank` is given
    for our own tables, in which a lone mark is always that of decimals.
    """
    cells = [_normalised(cell).strip() or blank for cell in column.cells]
    if may_be_large:  # with decimals after them, the thousands have one reading
        cells = [re.sub(r"[., ](?=.*[.,])", "", c) if _GROUPED.fullmatch(c) else c for c in cells]
    pairs = list(zip(column.lines, cells, strict=True))
    for line, cell in pairs:
        if not _NUMBER.fullmatch(cell):
            where = f", in the column {column.name[:30]!r}" * bool(column.name)
            raise ValueError(f"{source}, line {line}: {cell[:40]!r} is not a number{where}")
    floats = np.array(
        [float(c.lower().rstrip("°").replace(",", ".").replace("d", "e")) for c in cells]
    )
    marked = {mark: [pair for pair in pairs if mark in pair[1]] for mark in ".,"}
    if all(marked.values()):
        (line, cell), (other, second) = (some[0] for some in marked.values())
        raise ValueError(
            f"{source} has both a point and a comma in its numbers: {cell!r} on line {line} and "
            f"{second!r} on line {other}; keep one decimal mark, and none for the thousands"
        )
    doubtful = marked["."] + marked[","]
    if (
        may_be_large
        and not blank
        and doubtful
        and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful)
    ):
        sizes = np.abs(floats)
        grouped = sizes * [1000 if pair in doubtful else 1 for pair in pairs]
        if grouped.max() * sizes.min() < 0.99 * sizes.max() * grouped.min():
            raise ValueError(
                f"{source}, line {doubtful[0][0]}: the mark in {doubtful[0][1]!r} may be that of "
                "decimals or of thousands; write the numbers with none for the thousands"
            )
    return floats


def decoded(data: bytes, source: str) -> str:
    # Digits are the same in every legacy code page, so one stands for them all.
    encodings = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
    matches = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=np.inf)
    best = matches.best()
    if best is not None and best.encoding == "latin_1":  # text is hardly valid UTF-8 by chance
        best = next((match for match in matches if match.encoding == "utf_8"), best)
    text = re.sub(r"\0+(?=[,;\t\r\n\"])", "", str(best or ""))  # padding from a fixed-width export
    if "\0" in text:
        raise ValueError(f"{source} is not FITS, .npy or text")
    return text.rstrip("\x1a")


def _split_comments(text: str) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The numbered lines that hold something, and the comments that may be their heading."""
    lines: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        comment = _COMMENT.search(line)
        data = line[: comment.start()] if comment else line
        if data.strip() and not _NO_DATA.fullmatch(data.strip()):
            lines.append((number, data))
        elif comment and not (lines and re.search(r"\d", lines[-1][1])):
            comments.append((number, line[comment.end() :]))
    return lines, comments


def _delimiter(lines: list[str]) -> str | None:
    """The field separator, or None for blanks."""
    data = [line for line in lines if re.search(r"\d", line)][-20:]
    for mark in ";|":
        if sum(mark in line for line in data) > len(data) / 2:
            return mark
    if sum("\t" in line.strip() for line in data) > len(data) / 2 and ",\t" not in data[-1]:
        return "\t"
    if not any("," in line for line in data[1:] or data):
        return None
    # "-14,27" on every line is one column with decimal commas, unless a header names two
    # columns or the part before the comma counts the frames.
    words = [word.strip('"') for line in data[1:] or data for word in line.split()]
    if not all(_DECIMAL_COMMA.fullmatch(word) for word in words):
        return ","
    header = [line for line in lines if not _DECIMAL_COMMA.match(line.strip().strip('"'))]
    if header:
        return "," if "," in header[-1] else None
    return "," if len(data[-1].split()) == 1 and _counts_up(words) else None


def _counts_up(words: list[str]) -> bool:
    """Whether "3,15" could be a frame number and a whole angle."""
    firsts = [int(word.split(",")[0]) for word in words]
    return all("," in word for word in words) and bool((np.diff(firsts) == 1).all())


def _cells(line: str, delimiter: str | None) -> list[str]:
    from astropy.io.ascii import DefaultSplitter

    splitter = DefaultSplitter()
    splitter.delimiter = delimiter or " "
    splitter.process_line = None if delimiter else lambda text: text.replace("\t", " ").strip()
    return next(splitter([line]), [])


def _is_data(row: _Row, last: _Row) -> bool:
    """Titles and headers come first; data have numbers where the last row has."""
    numeric = [bool(_VALUE.fullmatch(cell)) for cell in row.cells]
    expected = [bool(_VALUE.fullmatch(cell)) for cell in last.cells]
    if row is last or all(n or not cell for n, cell in zip(numeric, row.cells, strict=True)):
        return any(numeric)
    if len(numeric) != len(expected):
        return False
    if 2 * sum(n and e for n, e in zip(numeric, expected, strict=True)) > sum(expected) > 1:
        return True  # with a flaw in one field
    cells = zip(numeric, expected, row.cells, strict=True)
    return any(numeric) and all(n == e or not cell for n, e, cell in cells)


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")
