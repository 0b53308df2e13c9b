"""Cubes of any type and layout, read as clean frames a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Array
from . import limits, values
from .angles import require_rotation

_CHUNK_PIXELS = 25_000  # a chunk and its transforms stay in the processor's cache


@dataclass(frozen=True)
class Survey:
    """What one pass over a cube finds."""

    low: Array  # (channel, y, x): the least value, NaN if there is none
    constant: Array  # (channel, y, x): finite, and the same in every frame
    live_frames: Array  # (channel, time): the frame has a finite pixel
    scale: float  # a power of two that brings extreme values near 1, else 1


@dataclass(frozen=True)
class Cube:
    """A view of the user's array as (channel, time, y, x). It is never copied or changed."""

    data: Array
    hidden: Array | None = None
    shape_given: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def float_type(self) -> type[np.floating[Any]]:
        """The smallest float that holds the values."""
        return np.float32 if np.can_cast(self.data.dtype, np.float32) else np.float64

    @property
    def channels(self) -> list["Cube"]:
        return [self] if self.shape[0] == 1 else self._channels

    @cached_property
    def _channels(self) -> list["Cube"]:
        return [
            replace(
                self, data=data[None], hidden=None if self.hidden is None else self.hidden[i, None]
            )
            for i, data in enumerate(self.data)
        ]

    def require_frames(self, least: int, angles: Array | None = None) -> int:
        """Count the frames that hold data. With `angles`, those frames must also rotate."""
        live = np.any([channel.survey.live_frames[0] for channel in self.channels], axis=0)
        if live.sum() < least:
            raise ValueError(
                f"the cube has only {live.sum()} frames that are not all NaN; at least {least} "
                "are needed"
            )
        if angles is not None:
            require_rotation(angles[live])
        return int(live.sum())

    def chunks(self) -> Iterator[slice]:
        _, frames, ny, nx = self.shape
        step = max(_CHUNK_PIXELS // (ny * nx), 1)
        return (slice(start, min(start + step, frames)) for start in range(0, frames, step))

    def read(self, channel: int, frames: slice, scale: float = 1.0) -> Array:
        """A native copy of some frames, divided by `scale`, with NaN for all that is missing."""
        chunk = np.array(self.data[channel, frames], self.float_type, order="C")
        chunk[np.isinf(chunk)] = np.nan
        if self.hidden is not None:
            chunk[self.hidden[channel, frames]] = np.nan
        if scale != 1:
            chunk /= scale
        return chunk

    def load(self, dtype: Any = np.float32, scale: float = 1.0) -> Array:
        whole = np.empty(self.shape, dtype)
        for channel in range(self.shape[0]):
            for frames in self.chunks():
                whole[channel, frames] = self.read(channel, frames, scale)
        return whole

    @cached_property
    def survey(self) -> Survey:
        channels, frames, ny, nx = self.shape
        low = np.full((channels, ny, nx), np.nan, self.float_type)
        high, live = low.copy(), np.ones((channels, frames), bool)
        for channel in range(channels):
            for part in self.chunks():
                chunk = self.read(channel, part)
                np.fmin(low[channel], np.fmin.reduce(chunk), out=low[channel])
                np.fmax(high[channel], np.fmax.reduce(chunk), out=high[channel])
                live[channel, part] = ~np.isnan(chunk).all(axis=(1, 2))
        largest = float(np.nan_to_num(np.fmax(np.abs(low), np.abs(high))).max())
        exponent = int(np.frexp(largest)[1])
        scale = 1.0 if -8 < exponent < 32 else 2.0 ** (exponent - 1)
        return Survey(low, low == high, live, scale)


def as_cube(cube: Any, name: str = "cube", least: int = 2) -> Cube:
    """Check type and shape without reading the values."""
    if hasattr(cube, "cube") or isinstance(cube, str):
        hint = "read the file first" if isinstance(cube, str) else "pass its .cube"
        raise TypeError(f"{name} must be an array, not a {type(cube).__name__}; {hint}")
    try:
        data = np.asarray(cube)
    except ValueError:
        raise ValueError(f"{name} must be one array, but its frames differ in shape") from None
    if data.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {data.dtype}")
    given = data.shape
    outer = [n for n in given[:-3] if n != 1] + list(given[-3:-2])
    if data.ndim < 3 or len(outer) > 2:
        raise ValueError(
            f"{name} must have axes (time, y, x) or (channel, time, y, x), not shape {given}"
        )
    shape = (*[1, *outer][-2:], *given[-2:])
    if shape[1] < least:
        raise ValueError(
            f"{name} has too few frames: {shape[1]}, and at least {least} are needed"
            + ("; its axes are read as (channel, time, y, x)" if shape[0] > 1 else "")
        )
    if not data.size:
        raise ValueError(f"{name} is empty: its shape is {given}")
    limits.check_size(shape, name)
    hidden = values.mask_of(cube)
    return Cube(data.reshape(shape), None if hidden is None else hidden.reshape(shape), given)


def as_frame(frame: Any, name: str) -> Array:
    """One image in float64, with NaN for all that is missing."""
    image = values.as_floats(frame, name)
    if image.ndim < 2 or image.size != image.shape[-2] * image.shape[-1]:
        raise ValueError(f"{name} must be one 2-D image, not of shape {image.shape}")
    image[np.isinf(image)] = np.nan
    return np.ascontiguousarray(image.reshape(image.shape[-2:]))
