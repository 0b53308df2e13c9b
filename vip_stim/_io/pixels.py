"""Stored images to physical values on the sequence's pixels, with NaN where they are flagged.

Scaling is done here because astropy loads a whole image to do it, and because its versions
disagree on BLANK in unsigned integers.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import groupby, product
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._base.geometry import Array
from .._base.messages import StimWarning, advancing, warn
from .._prepare import values
from .._prepare.centring import flipped, shifted, undistorting
from .._prepare.cubes import check_size
from .contents import Image, mapped, opened, reading, scan, unpacked, warn_of_checksums
from .headers import Pixel
from .instruments import DETECTOR_PSF, IDEAL_PSF
from .layout import Layout, Science, find_science

Window = tuple[slice, slice]
WHOLE = (slice(None), slice(None))
LARGE = 1 << 24  # bytes; a larger cube stays on disk
_CHUNK_PIXELS = 1 << 18
_SAME_SAMPLING = 0.05  # a PSF's pixel scale against the frames'
_SAME_THROUGHPUT = 0.1  # between the masks of one sequence


class Grid(NamedTuple):
    """The pixels that frames are returned on: made square, then cropped, then flipped."""

    star: Pixel = (0, 0)  # in the first file
    window: Window = WHOLE
    flip: str | None = None
    distortion: Array | None = None  # see `headers.distortion`; None if the pixels are square

    @classmethod
    def about_star(cls, shape: Sequence[int], crop: Any, cxy: Any) -> "Grid":
        size, star = np.array([shape[-1], shape[-2]]), as_star(shape, cxy)
        if crop is None:
            return cls(star)
        side, pixel = values.count(crop, "crop", 2), _nearest(star)
        most = min(2 * pixel.min() + 1, 2 * (size - pixel).min())
        if side > most:
            raise ValueError(
                f"crop of {side} does not fit about the star at x={star[0]:g}, y={star[1]:g} in "
                f"frames of {size[1]}×{size[0]} pixels; the most is {most}"
            )
        x, y = (pixel - side // 2).tolist()
        return cls(star, (slice(y, y + side), slice(x, x + side)))

    @classmethod
    def of(cls, inputs: Mapping[str, Any]) -> "Grid":
        """That of the sequence which has these ``inputs``."""
        grid = cls.about_star(inputs["frame_shape"], inputs["crop"], inputs["cxy"])
        terms = inputs["distortion"]
        return grid._replace(flip=inputs["flip"], distortion=terms and np.array(terms))

    def cxy(self, shape: Sequence[int]) -> Pixel | None:
        """The star's (x, y) in returned frames of this shape, unless it is the central pixel."""
        middle = np.array([shape[-1], shape[-2]]) // 2
        star = self.star if self.distortion is None else _nearest(self.star)
        offset = np.subtract(star, [part.start or 0 for part in self.window[::-1]]) - middle
        x, y = middle + offset * [-1 if self.flip == axis else 1 for axis in "xy"]
        return (float(x), float(y)) if offset.any() else None

    def mover(
        self, shape: Sequence[int], part: Science | None = None
    ) -> Callable[..., Array] | None:
        """From whole (time, y, x) frames of a part to the window; None if a crop is enough.

        Frames that are resampled get their star on a whole pixel, so that centring them later
        needs no second interpolation.
        """
        star = (part and part.star) or self.star
        if self.distortion is None:
            shift = star[0] - self.star[0], star[1] - self.star[1]
            return (lambda frames: shifted(frames, shift)[:, *self.window]) if any(shift) else None
        terms = self.distortion if part is None or part.distortion is None else part.distortion
        axes = zip(shape[-2:], self.window, _nearest(self.star)[::-1], strict=True)
        rows, columns = (np.arange(n)[kept] - pixel for n, kept, pixel in axes)
        return undistorting(star, terms, columns, rows, shape[-2])

    def place(self, images: Array, part: Science | None = None, fill: float = np.nan) -> Array:
        """Images like the files' frames, on these pixels."""
        if move := self.mover(images.shape, part):
            moved = move(images.reshape(-1, *images.shape[-2:]).astype(float))
            return flipped(moved.reshape(*images.shape[:-2], *moved.shape[1:]), self.flip, fill)
        return flipped(images[..., *self.window], self.flip, fill)


def as_star(shape: Sequence[int], cxy: Any) -> Pixel:
    size = np.array([shape[-1], shape[-2]])
    star = size // 2 if cxy is None else values.finite(cxy, "cxy", "pix")
    if len(star) != 2 or (star < 0).any() or (star > size - 1).any():
        raise ValueError(
            f"cxy must be the star's (x, y) within frames of {size[1]}×{size[0]} pixels, not {cxy}"
        )
    return float(star[0]), float(star[1])


def _nearest(star: Pixel) -> Array:
    return np.floor(np.add(star, 0.5)).astype(int)


def read_array(path: Path, least_ndim: int = 2, extension: int | None = None) -> Array:
    """The image in a file, without its axes of length 1, and with NaN where it is flagged."""
    file = scan(path, is_read_whole=True)
    # A mask may well be named MASK, which for a cube would mean that the data are elsewhere.
    is_sole = least_ndim == 2 and [len(image.shape) > 1 for image in file.images] == [True]
    parts = find_science(file, least_ndim, file.images[0].index if is_sole else extension)
    warn_of_checksums([file])
    shape = parts[0].image.shape
    if any(part.image.shape != shape for part in parts):
        raise ValueError(f"the frames in {path} differ in shape")
    if len(shape) > 4:
        raise ValueError(f"{path} has shape {shape}, and at most four axes are read")
    array, _ = join(Layout(parts, [(1, 1, *shape)[-4:]] * len(parts)), Grid())
    return array.reshape(-1, *shape).squeeze()


def read_psf(psf: Any, grid: Grid, plsc: float | None) -> Any:
    """An array or a file's, squared and flipped as the frames are.

    Of a model's file, the image on the detector's pixels is read, or else the fine one is binned.
    """
    is_ideal = False
    if isinstance(path := psf, Path):
        images = {image.name: image for image in scan(path, is_read_whole=True).images[::-1]}
        sampled = images.get(DETECTOR_PSF) or images.get(IDEAL_PSF)
        psf = read_array(path, extension=sampled.index if sampled else None)
        image = sampled or list(images.values())[-1]
        fine = 1 if sampled else image.own(IDEAL_PSF, 1)
        is_ideal = image.name != DETECTOR_PSF and bool(sampled or image.own(IDEAL_PSF))
        if not values.is_integer(fine) or fine < 1 or np.remainder(psf.shape[-2:], fine).any():
            raise ValueError(f"{path} is oversampled by {fine}, which does not divide its size")
        if fine > 1:
            psf = psf.reshape(*psf.shape[:-2], -1, fine, psf.shape[-1] // fine, fine).sum((-1, -3))
        if plsc and abs((scale := fine * image.number("PIXELSCL")) / plsc - 1) > _SAME_SAMPLING:
            warn(
                f"{path} has a pixel scale of {scale:.4g} and the frames {plsc:.4g}, so fluxes "
                "will be wrong and companions may be lost; give a PSF with the frames' sampling",
                StimWarning,
            )
    if grid.distortion is not None and not is_ideal and np.ndim(psf) > 1:
        psf, linear = values.as_floats(psf, "psf"), grid.distortion[:, :2, :2] * [[0, 1], [1, 0]]
        moved = Grid(as_star(psf.shape, None), distortion=linear).place(psf)
        psf = np.where(np.isnan(moved), psf, moved)  # the corners that come from outside
    return flipped(values.as_floats(psf, "psf"), grid.flip, 0) if grid.flip else psf


def read_transmission(layout: Layout, masks: Mapping[Path, Image], grid: Grid) -> Array | None:
    """The mean over the frames of the throughput maps that lie beside their files."""
    found, weights = [], []
    for part, length in zip(layout.parts, layout.lengths, strict=True):
        if (mask := masks.get(part.image.path)) is None:
            continue
        image, fault = read_array(mask.path, extension=mask.index), ""
        known = image[np.isfinite(image)]
        if image.shape != layout.frame[1:]:
            fault = f"has shape {image.shape}, and its frames {layout.frame[1:]}"
        # The pipeline's own shifts leave some ringing at sharp edges.
        elif not (known > 0).any() or (np.abs(known - 0.5) > 0.6).mean() > 0.02:
            fault = "does not run from 0 to 1"
        if fault:
            warn(f"{mask.path} {fault}, so it is not used as the transmission", StimWarning)
            return None
        found.append(as_throughput(grid.place(image, part)))
        weights.append(length)
    # Smoothed, since a PSF is too wide to feel where exactly a sharp edge lies.
    smooth = [ndimage.gaussian_filter(image, 2) for image in found]
    if found and (spread := np.ptp(smooth, axis=0).max()) > _SAME_THROUGHPUT:
        warn(
            f"the frames' transmission maps differ by {spread:.2f} in places, and their mean is "
            "used; fluxes near the coronagraph are less sure than their errors say",
            StimWarning,
        )
    return np.average(found, axis=0, weights=weights) if found else None


def as_throughput(image: Array) -> Array:
    """From 0 to 1, and with the nearest known value where padding left none."""
    where = {"return_distances": False, "return_indices": True}
    return image[*ndimage.distance_transform_edt(~np.isfinite(image), **where)].clip(0, 1)


def stored(image: Image) -> Array:
    """The numbers of an image that is not in tiles, as a read-only view of its file."""
    with unpacked(image.path) as plain, plain.open("rb") as file, reading(image.path):
        order: Any = "F" if image.fortran else "C"
        return np.ndarray(image.shape, image.dtype, mapped(file), image.offset or 0, order=order)


@contextmanager
def sections(path: Path, is_forward: bool = False) -> Iterator[Callable[..., Array]]:
    """Yield a function that reads only some slices of an image's stored numbers.

    If each image `is_forward` read, a packed file needs no plain copy.
    """
    from astropy.io import fits

    with ExitStack() as stack:
        plain = path if is_forward else stack.enter_context(unpacked(path))
        stream = cache(lambda key: stack.enter_context(opened(plain)))
        options = {"do_not_scale_image_data": True, "memmap": False}
        hdus = cache(lambda: stack.enter_context(fits.open(stream("tiles"), **options)))
        view = cache(stored)

        def read(image: Image, index: Sequence[slice]) -> Array:
            if image.fortran:
                return view(image)[*index]
            with reading(path):
                if image.offset is not None:
                    return _rows(stream(image if is_forward else None), image, index)
                parts = iter(index)
                try:
                    tiles = hdus()[image.index].section
                    return tiles[*(0 if n == 1 else next(parts) for n in image.stored_shape)]
                except MemoryError:
                    raise
                except Exception as error:  # each codec has its own
                    raise ValueError(error) from None

        yield read


def _rows(file: IO[bytes], image: Image, index: Sequence[slice]) -> Array:
    *leading, rows, columns = (range(n)[part] for n, part in zip(image.shape, index, strict=True))
    line, blocks = image.shape[-1] * image.dtype.itemsize, []
    for place in product(*leading):
        first = int(np.ravel_multi_index((*place, rows.start), image.shape[:-1]))
        file.seek((image.offset or 0) + first * line)
        block = np.frombuffer(file.read(len(rows) * line), image.dtype)
        blocks.append(block.reshape(len(rows), -1)[:, index[-1]].copy())
    return np.reshape(blocks, (*map(len, leading), len(rows), len(columns)))


def physical(raw: Array, image: Image, dtype: Any = None) -> Array:
    """A copy with BSCALE, BZERO and BLANK applied."""
    scale, zero, blank = _scaling(image)
    if raw.dtype.kind == "i" and (scale, zero) == (1, 2**63):  # too fine for a float's sum
        found = (raw.astype(np.uint64) ^ np.uint64(zero)).astype(float)
    else:
        found = raw if (scale, zero) == (1, 0) else raw.astype(float) * scale + zero
    found = np.array(found, dtype or _float_type([image]), order="C")
    if blank is not None:
        # BLANK is a stored value, but one that cannot be stored must mean the physical one.
        limits = np.iinfo(image.dtype)
        found[(raw if limits.min <= blank <= limits.max else found) == blank] = np.nan
    return found


def _scaling(image: Image) -> tuple[float, float, int | None]:
    if image.dtype.kind not in "biuf":
        raise TypeError(f"{image} must hold real numbers, not {image.dtype}")
    blank = image.own("BLANK", image.own("ZBLANK")) if image.dtype.kind in "iu" else None
    with reading(image.path):
        scale, zero = float(image.own("BSCALE", 1)), float(image.own("BZERO", 0))
        return scale, zero, None if blank in (None, "") else int(blank)


def _float_type(images: Sequence[Image]) -> np.dtype[Any]:
    return np.result_type(np.float32, *{image.dtype for image in images})


def join(layout: Layout, grid: Grid) -> tuple[Array, int]:
    """The parts along time, as (channel, time, y, x); and the pixels flagged.

    A large result is a view of its file or, if its values need work, of a temporary one.
    """
    (parts, shapes), images, window = layout, layout.images, grid.window
    dtype, (channels, _, ny, nx) = _float_type(images), shapes[0]
    frame = (channels, len(range(ny)[window[0]]), len(range(nx)[window[1]]))
    shape = (sum(shape[1] for shape in shapes), *frame)
    check_size((channels, shape[0], *frame[1:]), str(images[0]))
    large = math.prod(shape) * dtype.itemsize > LARGE
    is_plain = len(parts) == 1 and window == WHOLE and images[0].offset is not None
    is_plain &= not (grid.flip or parts[0].flags) and grid.distortion is None
    is_plain &= parts[0].star in (None, grid.star)
    if large and is_plain and _scaling(images[0]) == (1, 0, None):
        return stored(images[0]).reshape(shapes[0]), 0

    step = max(_CHUNK_PIXELS // math.prod(frame), 1)
    total = sum(-(-shape[1] // step) for shape in shapes)
    chunks, flagged = [], 0
    with ExitStack() as stack:
        spill = stack.enter_context(tempfile.TemporaryFile()) if large else None
        for chunk, count in advancing(_chunks(layout, grid, step, dtype), total, "reading"):
            chunk, flagged = flipped(chunk, grid.flip), flagged + count
            if spill is None:
                chunks.append(chunk)
            else:
                spill.write(chunk.swapaxes(0, 1).tobytes())
        if spill is None:
            return np.concatenate(chunks, axis=1), flagged
        spill.flush()
        return np.ndarray(shape, dtype, mapped(spill)).swapaxes(0, 1), flagged


def _chunks(layout: Layout, grid: Grid, step: int, dtype: Any) -> Iterator[tuple[Array, int]]:
    for path, pairs in groupby(zip(*layout, strict=True), lambda pair: pair[0].image.path):
        group = list(pairs)
        with sections(path, len(group) == 1 and 1 in group[0][1][:2]) as read:
            for part, shape in group:
                move = grid.mover(shape, part)
                for start in range(0, shape[1], step):
                    index = np.s_[:, start : start + step, *(WHOLE if move else grid.window)]
                    chunk, bad = _chunk(read, part, shape, index, dtype)
                    if move:
                        chunk, bad = np.array([move(one) for one in chunk]), bad[..., *grid.window]
                    yield chunk, int(np.count_nonzero(bad))


def _chunk(
    read: Callable[..., Array], part: Science, shape: tuple[int, ...], index: Any, dtype: Any
) -> tuple[Array, Array]:
    size = [len(range(n)[one]) for n, one in zip(shape, index, strict=True)]
    index = [one for n, one in zip(shape, index, strict=True) if n != 1]
    chunk = physical(read(part.image, index), part.image, dtype)
    bad = np.isnan(chunk) if _scaling(part.image)[2] is not None else np.zeros(chunk.shape, bool)
    for flag, bits in part.flags:
        bad |= _is_flagged(physical(read(flag, index[-len(flag.shape) :]), flag, float), bits)
    chunk[bad] = np.nan
    return chunk.reshape(size), bad.reshape(size)


def _is_flagged(marks: Array, bits: int) -> Array:
    if bits == -1:
        return marks != 0
    return np.nan_to_num(marks, nan=-1).astype(np.int64) & bits != 0
