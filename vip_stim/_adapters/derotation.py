"""Derotation of a cube, chunk by chunk, by the fast shears or by VIP's ``frame_rotate``."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._gaps import bridged, derotate_flags
from .._geometry import centred, separations, to_odd_square
from .._inputs import limits, values
from .._inputs.angles import as_angles
from .._inputs.cubes import Cube, as_cube
from .._progress import advancing
from .._rotation import derotate_frames
from .._types import Array
from . import vip

FAST = "scipy-fft"
_IMLIBS = (FAST, "vip-fft", "skimage", "opencv", "torch-fft")
_VIP_DEFAULTS: dict[str, Any] = {
    "interpolation": "lanczos4",
    "cxy": None,
    "border_mode": "constant",
    "mask_val": np.nan,
    "edge_blend": None,
    "interp_zeros": False,
    "ker": 1,
}
_CHOICES = {
    "interpolation": (
        "nearneig",
        "bilinear",
        "biquadratic",
        "bicubic",
        "biquartic",
        "biquintic",
        "lanczos4",
    ),
    "border_mode": ("constant", "edge", "symmetric", "reflect", "wrap"),
    "edge_blend": ("", "noise", "interp", "noise+interp", "interp+noise"),
}
ROT_OPTIONS = ("imlib", "nproc", *_VIP_DEFAULTS)


@dataclass(frozen=True)
class Rotation:
    """Checked rotation options."""

    imlib: str
    threads: int
    options: Mapping[str, Any]

    @classmethod
    def parse(cls, rot_options: Mapping[str, Any]) -> "Rotation":
        values.refuse_unknown(rot_options, ROT_OPTIONS, "this function")
        options = {
            name: getattr(value, "value", value)
            for name, value in rot_options.items()
            if name in _VIP_DEFAULTS and not _is_default(name, value)
        }
        for name in options.keys() & _CHOICES:
            values.choice(options[name], name, _CHOICES[name])
        imlib = values.choice(rot_options.get("imlib", FAST), "imlib", _IMLIBS)
        if imlib == FAST and options:
            imlib = "vip-fft"
        return cls(imlib, values.workers(rot_options.get("nproc", 1)), options)

    def stream(
        self, channel: Cube, angles: Array, signs: Sequence[int], gaps: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of a one-channel cube derotated by each sign, as (sign, time, y, x).

        The values are float32, divided by the cube's ``survey.scale``. Missing samples, and
        the pixels flagged in the image `gaps`, follow the rotation and come out as NaN.
        """
        survey = channel.survey
        fixed_gaps = gaps if gaps is not None and gaps.any() else None
        ny, nx = channel.shape[-2:]
        x0, y0 = self.options.get("cxy", (nx // 2, ny // 2))

        def turn(part: slice) -> tuple[slice, Array]:
            frames = channel.read(0, part, survey.scale)
            missing = np.isnan(frames)
            if missing.any():
                frames = bridged(frames, missing)
            turned = self._turn(frames, angles[part], signs, survey.scale)
            if fixed_gaps is not None:
                missing |= fixed_gaps
            if missing.any():
                for one, sign in zip(turned, signs, strict=True):
                    one[derotate_flags(missing, sign * angles[part], x0, y0)] = np.nan
            return part, turned

        parts = list(channel.chunks())
        return advancing(_in_order(turn, parts, self.threads), len(parts), "derotating")

    def whole(self, cube: Cube, angles: Array, constant_is_gap: bool = False) -> Array:
        result = np.empty(cube.shape, cube.float_type)
        for channel, out in zip(cube.channels, result, strict=True):
            gaps = channel.survey.constant[0] if constant_is_gap else None
            for part, turned in self.stream(channel, angles, (1,), gaps):
                out[part] = turned[0]
            out *= channel.survey.scale
        return result

    def _turn(self, frames: Array, angles: Array, signs: Sequence[int], scale: float) -> Array:
        if self.imlib == FAST:
            return derotate_frames(frames.astype(np.float32, copy=False), angles, signs)
        shape = frames.shape
        if self.imlib.endswith("fft") and shape[-1] != shape[-2]:
            frames = to_odd_square(frames)  # VIP's shears lose sources on other shapes
        options = {**self.options, "mask_val": self.options.get("mask_val", np.nan) / scale}
        rotate = vip.load("preproc").frame_rotate
        turned = np.empty((len(signs), *shape), np.float32)
        for out, sign in zip(turned, signs, strict=True):
            for index, angle in enumerate(vip.off_the_diagonals(-sign * angles)):
                frame = rotate(frames[index], angle, imlib=self.imlib, **options)
                out[index] = frame[centred(frame.shape, shape)]
        return turned


def derotate(cube: Any, angle_list: Any, **rot_options: Any) -> Array:
    """Turn each frame by minus its angle about pixel ``(ny // 2, nx // 2)``.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        The frames to turn.
    angle_list : array
        One angle a frame, in degrees.
    **rot_options
        ``nproc`` is the number of threads. ``imlib`` defaults to ``"scipy-fft"``, the fast
        Fourier rotation. VIP's values of ``imlib``, and its ``interpolation``, ``cxy``,
        ``border_mode``, ``mask_val``, ``edge_blend``, ``interp_zeros`` and ``ker``, go
        through VIP's ``frame_rotate``.

    Returns
    -------
    ndarray
        The derotated cube, accurate to single precision. Missing pixels follow the rotation
        and are NaN. With the default ``imlib``, rings that are 0 in every frame stay 0.

    Examples
    --------
    >>> cube = np.zeros((1, 11, 11))
    >>> cube[0, 5, 8] = 1
    >>> np.argwhere(derotate(cube, [90]) > 0.99).tolist()
    [[0, 8, 5]]
    """
    rotation = Rotation.parse(rot_options)
    frames = as_cube(cube, least=1)
    angles = as_angles(angle_list, frames.shape[1])
    itemsize = np.dtype(frames.float_type).itemsize
    limits.check_memory(frames.data.size * itemsize, frames.shape, "the derotated cube")
    result = rotation.whole(frames, angles)
    if rotation.imlib == FAST and frames.shape[1] > 1:
        for channel, out in zip(frames.channels, result, strict=True):
            # A masked centre would fill with ringing, which has as high a STIM as a planet.
            used = ~channel.survey.constant[0] | (channel.read(0, slice(1))[0] != 0)
            rings = np.rint(separations(out.shape))
            out[:, ~np.isin(rings, rings[used])] = 0
    return result.reshape(frames.shape_given)


def _is_default(name: str, value: Any) -> bool:
    if name == "mask_val":
        return bool(np.isnan(value))
    return np.ndim(value) == 0 and bool(value == _VIP_DEFAULTS[name])


def _in_order(work: Callable[[slice], Any], parts: Iterable[slice], threads: int) -> Iterator[Any]:
    """Map over threads, with only a few results in memory at a time."""
    if threads == 1:
        yield from map(work, parts)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Any]] = deque()
        for part in parts:
            pending.append(pool.submit(work, part))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
