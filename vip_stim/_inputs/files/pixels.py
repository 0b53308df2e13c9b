"""Stored images to physical values, a few frames at a time, with NaN where they are flagged.

Scaling is done here because astropy loads a whole image to do it, and because its versions
disagree on BLANK in unsigned integers.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.progress import advancing
from ..._base.types import Array
from .contents import Image
from .science import Science
from .storage import mapped, reading, unpacked

Window = tuple[slice, slice]
WHOLE = (slice(None), slice(None))
LARGE = 1 << 24  # bytes; a larger cube stays on disk
_CHUNK_PIXELS = 1 << 18


@contextmanager
def stored(path: Path) -> Iterator[Callable[[Image], Array]]:
    """Yield a function that gives the numbers of this file's images as they are stored."""
    from astropy.io import fits

    with unpacked(path) as plain, plain.open("rb") as file, ExitStack() as stack:
        buffer, hdus = mapped(file), None

        def raw(image: Image) -> Array:
            nonlocal hdus
            with reading(path):
                if image.offset is not None:
                    order: Any = "F" if image.fortran else "C"
                    return np.ndarray(image.shape, image.dtype, buffer, image.offset, order=order)
                if hdus is None:
                    hdus = stack.enter_context(fits.open(file, do_not_scale_image_data=True))
                try:
                    return hdus[image.index].data.reshape(image.shape)
                except MemoryError:
                    raise
                except Exception as error:  # each codec has its own
                    raise ValueError(error) from None

        yield raw


def physical(raw: Array, image: Image, dtype: Any = None) -> Array:
    """A copy with BSCALE, BZERO and BLANK applied."""
    scale, zero, blank = _scaling(image)
    if raw.dtype.kind == "i" and (scale, zero) == (1, 2**63):  # too fine for a float's sum
        values = (raw.astype(np.uint64) ^ np.uint64(zero)).astype(float)
    else:
        values = raw if (scale, zero) == (1, 0) else raw.astype(float) * scale + zero
    values = np.array(values, dtype or _float_type([image]), order="C")
    if blank is not None:
        # BLANK is a stored value, but one that cannot be stored must mean the physical one.
        limits = np.iinfo(image.dtype)
        values[(raw if limits.min <= blank <= limits.max else values) == blank] = np.nan
    return values


def _scaling(image: Image) -> tuple[float, float, int | None]:
    if image.dtype.kind not in "biuf":
        raise TypeError(f"{image} must hold real numbers, not {image.dtype}")
    blank = image.own("BLANK", image.own("ZBLANK")) if image.dtype.kind in "iu" else None
    with reading(image.path):
        scale, zero = float(image.own("BSCALE", 1)), float(image.own("BZERO", 0))
        return scale, zero, None if blank in (None, "") else int(blank)


def _float_type(images: Sequence[Image]) -> np.dtype[Any]:
    return np.result_type(np.float32, *{image.dtype for image in images})


def join(
    parts: Sequence[Science], shapes: Sequence[tuple[int, ...]], window: Window = WHOLE
) -> tuple[Array, int]:
    """The parts, each of its (channel, time, y, x) shape, along time; and the pixels flagged.

    A large result is a view of its file or, if its values need work, of a temporary one.
    """
    images = [part.image for part in parts]
    dtype, (channels, _, ny, nx) = _float_type(images), shapes[0]
    frame = (channels, len(range(ny)[window[0]]), len(range(nx)[window[1]]))
    shape = (sum(shape[1] for shape in shapes), *frame)
    large = math.prod(shape) * dtype.itemsize > LARGE
    if large and len(parts) == 1 and not parts[0].flags and _scaling(images[0]) == (1, 0, None):
        with stored(images[0].path) as raw:
            return raw(images[0]).reshape(shapes[0])[..., *window], 0

    step = max(_CHUNK_PIXELS // math.prod(frame), 1)
    total = sum(-(-shape[1] // step) for shape in shapes)
    chunks, flagged = [], 0
    with ExitStack() as stack:
        spill = stack.enter_context(tempfile.TemporaryFile()) if large else None
        for chunk, count in advancing(
            _chunks(parts, shapes, window, step, dtype), total, "reading"
        ):
            flagged += count
            if spill is None:
                chunks.append(chunk)
            else:
                spill.write(chunk.swapaxes(0, 1).tobytes())
        if spill is None:
            return np.concatenate(chunks, axis=1), flagged
        spill.flush()
        return np.ndarray(shape, dtype, mapped(spill)).swapaxes(0, 1), flagged


def _chunks(
    parts: Sequence[Science],
    shapes: Sequence[tuple[int, ...]],
    window: Window,
    step: int,
    dtype: np.dtype[Any],
) -> Iterator[tuple[Array, int]]:
    for path, group in groupby(zip(parts, shapes, strict=True), lambda pair: pair[0].image.path):
        with stored(path) as raw:
            for (image, flags), shape in group:
                data, *marks = (
                    np.broadcast_to(raw(source), image.shape).reshape(shape)[..., *window]
                    for source in (image, *(flag for flag, _ in flags))
                )
                has_blank = _scaling(image)[2] is not None
                for start in range(0, shape[1], step):
                    frames = np.s_[:, start : start + step]
                    chunk = physical(data[frames], image, dtype)
                    bad = np.isnan(chunk) if has_blank else np.zeros(chunk.shape, bool)
                    for mark, (flag, bits) in zip(marks, flags, strict=True):
                        bad |= _is_flagged(physical(mark[frames], flag, float), bits)
                    chunk[bad] = np.nan
                    yield chunk, int(np.count_nonzero(bad))


def _is_flagged(marks: Array, bits: int) -> Array:
    if bits == -1:
        return marks != 0
    return np.nan_to_num(marks, nan=-1).astype(np.int64) & bits != 0
