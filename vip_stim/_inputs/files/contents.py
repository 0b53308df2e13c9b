"""What a FITS or .npy file holds and whether it is whole, found without loading its data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..._base.warnings import StimWarning, warn
from .storage import kind_of, reading, unpacked

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ALL_ONES = 2**32 - 1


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

    def __str__(self) -> str:
        return f"{self.path}[{self.index}]" if self.index else str(self.path)


class Contents(NamedTuple):
    path: Path
    images: list[Image]
    tables: list[int]
    sound: bool = True  # no checksum fails


def scan(path: Path) -> Contents:
    kind = kind_of(path)
    if kind == "text":
        raise ValueError(f"{path} is not a FITS or .npy file")
    with unpacked(path) as plain, reading(path):
        if kind == "fits":
            return _scan_fits(path, plain)
        array = np.load(plain, mmap_mode="r")
        image = Image(path, array.shape, array.dtype, array.offset, fortran=np.isfortran(array))
        return Contents(path, [image], [])


def _scan_fits(path: Path, plain: Path) -> Contents:
    from astropy.io import fits

    images, tables, sound, size = [], [], True, plain.stat().st_size
    with (
        plain.open("rb") as file,
        plain.open("rb") as parsed,
        fits.open(parsed, disable_image_compression=True) as hdus,
    ):
        for index, hdu in enumerate(hdus):
            header, place = hdu.header, hdu.fileinfo()
            start, end = place["datLoc"], place["datLoc"] + place["datSpan"]
            # astropy only warns of lost data, and in the same words of lost padding.
            if hdu.size and start + hdu.size > size:
                raise EOFError(f"{start + hdu.size - size} bytes are missing")
            sound &= _sums_hold(file, header, place["hdrLoc"], start, end)
            z = "Z" if keyword([header], "ZIMAGE") is True else ""
            if z or hdu.is_image:
                shape = tuple(header[f"{z}NAXIS{n}"] for n in range(header[f"{z}NAXIS"], 0, -1))
                dtype, headers = np.dtype(_TYPES[header[f"{z}BITPIX"]]), (header, hdus[0].header)
                if shape and math.prod(shape):
                    images.append(Image(path, shape, dtype, None if z else start, index, headers))
            elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                tables.append(index)
        file.seek(end)
        rest = file.read(2880)
        if rest and (b"XTENSION".startswith(rest[:8]) or b"BITPIX  =" in rest):
            raise EOFError(f"the header of extension {index + 1} cannot be read")
    return Contents(path, images, tables, sound)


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


def _sums_hold(file: IO[bytes], header: Any, first: int, start: int, end: int) -> bool:
    """astropy's own check loads the data, and fails on headers that it has tidied."""
    whole, data = (str(keyword([header], key, "")).strip() for key in ("CHECKSUM", "DATASUM"))
    if not whole and not data:
        return True
    total = _sum(file, start, end)
    if data and not (data.isdecimal() and (total - int(data)) % _ALL_ONES == 0):
        return False
    return not whole or (total + _sum(file, first, start)) % _ALL_ONES == 0


def _sum(file: IO[bytes], start: int, end: int, step: int = 1 << 20) -> int:
    file.seek(start)
    blocks = (file.read(min(step, end - at)) for at in range(start, end, step))
    words = (np.frombuffer(block + bytes(-len(block) % 4), ">u4") for block in blocks)
    return sum(int(block.sum(dtype=np.uint64)) for block in words)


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
