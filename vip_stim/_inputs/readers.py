"""Cubes, images and angles from FITS, NumPy and text files, told apart by their content."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._base.types import Array
from .columns import angle_unit, pick_column
from .text import read_column


def read_array(path: Path, least_ndim: int = 1) -> Array:
    """The image in a FITS or .npy file, without its axes of length 1; mapped where possible."""
    kind = _kind(path)
    if kind == "text":
        raise ValueError(f"{path} is not a FITS or .npy file")
    arrays = {"": _read_npy(path)} if kind == "npy" else _read_fits(path)[0]
    fitting = {name: a for name, a in arrays.items() if a.squeeze().ndim >= least_ndim}
    if not fitting:
        held = ", ".join(f"an array of shape {a.shape}" for a in arrays.values()) or "no image"
        raise ValueError(f"{path} holds {held}, where {least_ndim} or more axes are needed")
    return _the_science(fitting, path).squeeze()


def read_angles(path: Path, column: str | None = None) -> Any:
    """Angles from an image, a table or text; a quantity if the file names their unit."""
    kind = _kind(path)
    if kind == "text":
        return read_column(_content(path), str(path), column)
    if kind == "fits":
        return _fits_angles(path, column)
    array = _read_npy(path)
    if array.dtype.names:
        return array[array.dtype.names[pick_column(array.dtype.names, column, str(path))]]
    return _vector(array, path, column)


def _fits_angles(path: Path, column: str | None) -> Any:
    images, tables = _read_fits(path)
    vectors = {name: a for name, a in images.items() if a.squeeze().ndim == 1}
    columns = [t[name] for t in tables for name in t.colnames if t[name].dtype.kind in "iuf"]
    if len(vectors) == 1 and not columns and column is None:
        return next(iter(vectors.values())).squeeze()
    if not vectors and not columns:
        if not images:
            raise ValueError(f"{path} holds no numbers")
        return _vector(next(iter(images.values())), path, column)
    names = [*vectors, *(c.name for c in columns)]
    return [*vectors.values(), *columns][pick_column(names, column, str(path))]


def _vector(array: Array, path: Path, column: str | None) -> Array:
    array = array.squeeze()
    if array.ndim == 1 and column is None:
        return array
    if array.ndim == 2 and column is not None:
        return array[:, pick_column([""] * array.shape[1], column, str(path))]
    if array.ndim == 1:
        raise ValueError(f"{path} is a plain array and has no column {column!r}")
    raise ValueError(f"{path} holds an array of shape {array.shape}, not one angle a frame")


def _the_science(images: dict[str, Array], path: Path) -> Array:
    """Pipelines store errors and flags beside the data, which come first or are named."""
    for name in ("PRIMARY", "SCI", "DATA"):
        if name in images:
            return images[name]
    if len(images) > 1:
        raise ValueError(
            f"{path} has several images ({', '.join(images)}) and none is named SCI or DATA; "
            "save the one you want in a file of its own"
        )
    return next(iter(images.values()))


def _read_fits(path: Path) -> tuple[dict[str, Array], list[Any]]:
    from astropy import units
    from astropy.io import fits
    from astropy.table import Table

    images: dict[str, Array] = {}
    tables = []
    with _reading(path), warnings.catch_warnings():
        # Odd headers are common and harmless, but astropy also only warns of lost data.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        if _is_gzipped(path):
            with gzip.open(path) as stream:  # astropy takes a cut stream for the file's end
                while stream.read(1 << 24):
                    pass
        with path.open("rb") as file, fits.open(file, lazy_load_hdus=False) as hdus:
            for index, hdu in enumerate(hdus):
                if hdu.data is None:
                    continue
                if not hdu.is_image:
                    tables.append(Table.read(hdu, unit_parse_strict="silent"))
                    continue
                name = hdu.name if hdu.name and hdu.name not in images else f"{hdu.name}#{index}"
                unit = angle_unit(str(hdu.header.get("BUNIT", "")))
                is_vector = hdu.data.squeeze().ndim == 1
                images[name] = units.Quantity(hdu.data, unit) if unit and is_vector else hdu.data
    for table in tables:
        for column in table.itercols():
            column.unit = angle_unit(str(column.unit)) or column.unit
    return images, tables


def _read_npy(path: Path) -> Array:
    with _reading(path):
        if _is_gzipped(path):
            with gzip.open(path) as stream:
                return np.load(stream)
        return np.load(path, mmap_mode="r")


def _content(path: Path, size: int = -1) -> bytes:
    with _reading(path), gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
        return file.read(size)


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _kind(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}")
    start = _content(path, 6)
    if not start:
        raise ValueError(f"{path} is empty")
    return {b"SIMPLE": "fits", b"\x93NUMPY": "npy"}.get(start, "text")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (OSError, EOFError, ValueError, TypeError, KeyError, Warning, zlib.error) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{path} is truncated or damaged ({reason})") from None
