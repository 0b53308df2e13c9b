"""What a file holds and whether it is whole, whatever its compression, without loading it."""

import bz2
import gzip
import lzma
import math
import mmap
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from itertools import count
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib import format as npy

from .._base.messages import StimWarning, warn
from .._prepare.cubes import check_size

_Found = TypeVar("_Found")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ALL_ONES = 2**32 - 1
_BLOCK = 2880  # bytes
_END = re.compile(rb"(?:.{80})*?END(?![\w-])", re.DOTALL)
_HAS_VALUE = re.compile(r".{1,8}= |HIERARCH .*=|CONTINUE  ")


@dataclass(frozen=True, eq=False)
class Image:
    """An array that is still in its file."""

    path: Path
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None  # None if it is compressed in tiles
    index: int = 0
    headers: tuple[Any, ...] = ()  # its own, then the primary one
    fortran: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for n in self.stored_shape if n != 1)

    @property
    def name(self) -> str:
        return str(self.own("EXTNAME", "")).strip().upper() or ("" if self.index else "PRIMARY")

    def own(self, key: str, default: Any = None) -> Any:
        return keyword(self.headers[:1], key, default)

    def get(self, key: str, default: Any = None) -> Any:
        return keyword(self.headers, key, default)

    def number(self, key: str) -> float:
        """NaN if the keyword is absent, or no number."""
        return number(self.get(key))

    def __str__(self) -> str:
        return f"{self.path}[{self.index}]" if self.index else str(self.path)


def per_image(function: Callable[[Image], _Found]) -> Callable[[Image], _Found]:
    """Keep what is found from an image's headers, for as long as the image is in use."""
    known: WeakKeyDictionary[Image, _Found] = WeakKeyDictionary()

    @wraps(function)
    def remembered(image: Image) -> _Found:
        if image not in known:
            known[image] = function(image)
        return known[image]

    return remembered


class StoredTable(NamedTuple):
    """A FITS table that is still in its file."""

    header: Any
    offset: int
    size: int  # bytes


class Contents(NamedTuple):
    path: Path
    images: list[Image]
    tables: list[StoredTable]
    sound: bool = True  # no checksum fails


def scan(path: Path, is_read_whole: bool = False) -> Contents:
    """One forward pass. A packed file that `is_read_whole` is refused once it proves too large."""
    images: list[Image] = []
    tables: list[StoredTable] = []
    kind, sound = kind_of(path), True
    if kind == "text":
        raise ValueError(f"{path} is not a FITS or .npy file")
    with opened(path) as file:
        parts = _npy_parts(path, file) if kind == "npy" else _fits_parts(path, file)
        while True:
            with reading(path):
                part = next(parts, None)
            if part is None:
                return Contents(path, images, tables, sound)
            if isinstance(part, Image):
                images.append(part)
                if is_read_whole and is_packed(path) and len(part.shape) > 1:
                    check_size((1, 1, *part.shape[-2:]), str(part))
            elif isinstance(part, bool):
                sound &= part
            else:
                tables.append(part)


def _npy_parts(path: Path, file: IO[bytes]) -> Iterator[Image]:
    is_old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    yield Image(path, shape, dtype, file.tell(), fortran=fortran)
    _skip(file, math.prod(shape) * dtype.itemsize)


def _fits_parts(path: Path, file: IO[bytes]) -> Iterator[Image | StoredTable | bool]:
    """Images, tables, and whether each checksum holds.

    astropy would unpack the file once for each extension, load the data to check their sum, and
    only warn of lost data, in the same words as of lost padding.
    """
    primary = None
    for index in count():
        text = file.read(_BLOCK)
        if index and not (text and (b"XTENSION".startswith(text[:8]) or b"BITPIX  =" in text)):
            return
        while not _END.match(text[-_BLOCK:]):
            if not (block := file.read(_BLOCK)) or len(text) > 10_000 * _BLOCK:
                raise EOFError(f"the header of extension {index} cannot be read")
            text += block
        if len(text) % _BLOCK and not index:
            raise EOFError("it ends within its first header")
        header = _header(text)
        primary = header if primary is None else primary
        lengths = [header[f"NAXIS{n}"] for n in range(1, header["NAXIS"] + 1)]
        size = (math.prod(lengths) + header.get("PCOUNT", 0)) * abs(header["BITPIX"]) // 8
        size, kind = size * bool(lengths), str(keyword([header], "XTENSION", "IMAGE")).strip()
        if (z := "Z" * (keyword([header], "ZIMAGE") is True)) or kind == "IMAGE":
            shape = tuple(header[f"{z}NAXIS{n}"] for n in range(header[f"{z}NAXIS"], 0, -1))
            if shape and math.prod(shape):
                dtype = np.dtype(_TYPES[header[f"{z}BITPIX"]])
                yield Image(
                    path, shape, dtype, None if z else file.tell(), index, (header, primary)
                )
        elif kind.endswith("TABLE"):
            yield StoredTable(header, file.tell(), size)
        whole, data = (str(keyword([header], key, "")).strip() for key in ("CHECKSUM", "DATASUM"))
        total = _skip(file, size, bool(whole or data))
        yield not data or (data.isdecimal() and (total - int(data)) % _ALL_ONES == 0)
        yield not whole or (total + _sum(text)) % _ALL_ONES == 0


def keyword(headers: Iterable[Any], key: str, default: Any = None) -> Any:
    """A keyword's value in the first header that has one, even on a malformed card."""
    from astropy.io import fits

    for header in headers:
        if key in header:
            try:
                value = header[key]
            except fits.VerifyError:
                header.cards[key].verify("silentfix+ignore")
                value = header[key]
            if isinstance(value, str | int | float):
                return value
    return default


def _header(text: bytes) -> Any:
    """Only the cards that have a value, since astropy warns of any other that it does not know."""
    from astropy.io import fits

    plain = re.sub(rb"[^ -~]", b"?", text.replace(b"\0", b" ")).decode()
    cards = (plain[at : at + 80] for at in range(0, len(plain), 80))
    return fits.Header.fromstring("".join(filter(_HAS_VALUE.match, cards)))


def table_columns(path: Path, table: StoredTable) -> list[tuple[str, str, Any]]:
    """Each column's name and unit as they are written, and the column as astropy reads it."""
    from astropy.io import fits
    from astropy.table import Table

    header, labels = table.header.copy(), []
    with reading(path), opened(path) as file:
        # astropy refuses a whole table for one column's missing, repeated or malformed name.
        for n in range(1, header["TFIELDS"] + 1):
            labels.append([str(keyword([header], f"{key}{n}", "")) for key in ("TTYPE", "TUNIT")])
            header[f"TTYPE{n}"] = f"c{n}"
        for card in header.cards:
            card.verify("silentfix+ignore")
        file.seek(table.offset)
        data = header.tostring().encode() + file.read(table.size) + bytes(-table.size % _BLOCK)
        kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
        columns = Table.read(kind.fromstring(data, uint=True), unit_parse_strict="silent")
    return [(*label, one) for label, one in zip(labels, columns.itercols(), strict=True)]  # type: ignore[misc]


def number(value: Any) -> float:
    try:
        return np.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return np.nan


def as_key(key: Any) -> str:
    if not isinstance(key, str) or not key.strip() or re.search(r"[*?]|\.\.\.", key):
        raise ValueError(f"{key!r} is not one header keyword")
    return " ".join(key.upper().split()).removeprefix("HIERARCH ")


def _skip(file: IO[bytes], size: int, is_summed: bool = False, step: int = 1 << 20) -> int:
    """Go past some data, which must all be there, and their padding. Returns their checksum."""
    padded, total, start = size + -size % _BLOCK, 0, file.tell()
    if is_summed:
        total = sum(_sum(file.read(min(step, padded - at))) for at in range(0, padded, step))
        is_whole = file.tell() >= start + size
    else:
        file.seek(start + max(size - 1, 0))
        is_whole = not size or bool(file.read(1 + padded - size))
    if not is_whole:
        raise EOFError("some of its data are missing")
    return total


def _sum(block: bytes) -> int:
    return int(np.frombuffer(block + bytes(-len(block) % 4), ">u4").sum(dtype=np.uint64))


def warn_of_checksums(files: Iterable[Contents]) -> None:
    if failed := [file.path for file in files if not file.sound]:
        warn(
            f"the CHECKSUM or DATASUM fails in {few(failed)}: damaged, or edited since it was set",
            StimWarning,
        )


def few(items: Sequence[object], most: int = 3) -> str:
    """A list that stays short enough for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def kind_of(path: Path) -> str:
    """One of "fits", "npy" and "text"."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}")
    start = content(path, 9)
    if not start:
        raise ValueError(f"{path} is empty")
    return "fits" if start == b"SIMPLE  =" else "npy" if start.startswith(b"\x93NUMPY") else "text"


def content(path: Path, size: int = -1) -> bytes:
    with reading(path), opened(path) as file:
        return file.read(size)


def opened(path: Path) -> IO[bytes]:
    """A packed file is unpacked as it is read, so going back in it is slow."""
    return (_opener(path) or open)(path, "rb")


def is_packed(path: Path) -> bool:
    return _opener(path) is not None


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself or, if it is compressed, a plain copy that lasts while it is in use."""
    opener = _opener(path)
    if opener is None:
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "unpacked")
        with reading(path), opener(path, "rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def mapped(file: IO[bytes]) -> mmap.mmap:
    """A read-only view that outlives `file`. joblib would reopen a ``numpy.memmap`` by name."""
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever its parser raises."""
    from astropy.io.fits import VerifyError

    flaws = (OSError, EOFError, ValueError, TypeError, LookupError, AttributeError, VerifyError)
    try:
        yield
    except (*flaws, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):  # the system's trouble, not the file's
            raise
        reason = " ".join(str(error).split())[:160]
        raise ValueError(f"{path} is truncated or damaged ({reason})") from None


def _opener(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(6)
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
