"""Reference frames, scaled to the target so that they join the model as frames without the sky."""

from typing import Any

import numpy as np

from .._base.geometry import Array, field, ring_medians
from .._kernels import pca
from .cubes import Cube
from .outliers import mean_over_time

MOST_FRAMES = 32  # a larger library gives way to its mean and principal components
_MOST_CLIPS = 20
_FAINTEST = 0.003  # of the brightest ring: fainter ones count less for a reference's brightness
_ALIKE = 8.0  # the least correlation of a useful reference with the target, in σ of white noise


def library(science: Array, references: Cube, ncomp: int | None) -> tuple[Array, Array]:
    """(channel, frame, y, x) frames at the brightness of `science`, NaN in the gaps; and the
    indices of the references that are left out for not resembling it.

    The last frame is their mean, made a little brighter. It lets the model correct that brightness.
    """
    fits = [_Scaled(frames, references, channel) for channel, frames in enumerate(science)]
    is_alike = np.max([one.likeness for one in fits], axis=0) > _ALIKE
    kept, left_out = np.flatnonzero(is_alike), np.flatnonzero(~is_alike)
    if not len(kept):
        return science[:, :0], left_out
    most = MOST_FRAMES if ncomp is None else ncomp
    # One mixture serves all channels, so that their speckles stay alike.
    mixture = fits[len(fits) // 2].components(kept, most) if len(kept) > most + 1 else None
    channels = []
    for frames, one in zip(science, fits, strict=True):
        images = one.read(kept) if mixture is None else one.mixed(kept, mixture)
        mean = np.where(np.isnan(images).all(axis=0), np.nan, mean_over_time(images))
        star = np.nan_to_num(mean) * one.weights
        step = np.linalg.norm(np.nan_to_num(frames[0] - mean) * one.weights)
        channels.append([*images, mean * (1 + 0.5 * step / (np.linalg.norm(star) or 1))])
    return np.array(channels, science.dtype), left_out


class _Scaled:
    """One channel's references, each fitted as a gain times the target, plus a flat sky."""

    def __init__(self, science: Array, references: Cube, channel: int) -> None:
        self._references, self._channel = references, channel
        target, known = mean_over_time(science), np.isfinite(science).any(axis=0)
        known &= field(target.shape)
        self._level = np.quantile(target[known], 0.25) if known.any() else 0
        target = target - self._level
        # A pixel counts for less where the target is bright, so that no companion sets the gain.
        rings = 3 * ring_medians(np.abs(target), known)
        size = np.hypot(rings, target)
        self.weights = np.divide(known, size, out=np.zeros_like(size), where=size > 0)
        # Nor does the outer field, whose sky is relatively brighter about a fainter star.
        self._near = rings / (np.hypot(rings, _FAINTEST * rings.max()) + 1e-30)
        chunks = (references.read(channel, part) for part in references.chunks())
        rows = [self._fit(image, target) for chunk in chunks for image in chunk]
        self._gains, self._skies, self.likeness = np.transpose(rows)

    def read(self, indices: Array) -> Array:
        images = np.concatenate(
            [self._references.read(self._channel, slice(i, i + 1)) for i in indices]
        )
        images = images * self._gains[indices, None, None] + self._skies[indices, None, None]
        return images.astype(np.float32)

    def components(self, kept: Array, count: int) -> Array:
        """(1 + count, frame) weights that make the mean, and the mean plus each component."""
        mean = self.mixed(kept, np.full((1, len(kept)), 1 / len(kept)))

        def rows(part: slice) -> Array:
            """Over their photon noise, or the outer field's would bury the speckles' weak modes."""
            changes = np.nan_to_num(self.read(kept[part]) - mean) * np.sqrt(self.weights)
            return changes.reshape(len(changes), -1).astype(np.float32)

        basis = pca.components(pca.Matrix(rows, len(kept), mean.size), count)
        series = np.concatenate(
            [rows(slice(i, i + 64)) @ basis.T for i in range(0, len(kept), 64)]
        ).T
        series /= np.linalg.norm(series, axis=1, keepdims=True)
        return 1 / len(kept) + np.vstack([np.zeros(len(kept)), series / np.sqrt(len(kept))])

    def mixed(self, kept: Array, mixture: Array) -> Array:
        """Sums of the frames with these weights. A gap counts as its pixel's mean."""
        total: Any = 0.0
        lost, seen, whole = total, total, total
        for part in _parts(np.arange(len(kept))):
            images, weights = self.read(kept[part]), mixture[:, part].astype(np.float32)
            if (gaps := np.isnan(images)).any():
                images[gaps], lost = 0, lost + np.tensordot(weights, gaps, 1)
            total += np.tensordot(weights, images, 1)
            seen, whole = seen + len(part) - gaps.sum(axis=0), whole + images.sum(axis=0)
        return total + lost * whole / np.where(seen, seen, np.nan)

    def _fit(self, image: Array, target: Array) -> tuple[float, float, float]:
        use = np.isfinite(image) & (self.weights * self._near > 0)
        weights, x, y = (self.weights * self._near)[use] ** 2, target[use], image[use].astype(float)
        if not use.any() or np.ptp(y) == 0:
            return 0, 0, 0
        # Outliers are clipped, so that no spike or companion of the reference sets it either.
        yy = np.inf
        for _ in range(_MOST_CLIPS):
            before, ((xx, xy), (_, yy)) = yy, np.cov(x, y, aweights=weights, ddof=0)
            mx, my = np.average([x, y], axis=1, weights=weights)
            line, limit = my + xy / xx * (x - mx), 3 * np.sqrt(yy / xx / weights)
            y = np.clip(y, line - limit, line + limit)
            if yy > 0.8 * before:
                break
        if xy <= 0:
            return 0, 0, 0
        return xx / xy, mx + self._level - my * xx / xy, xy * np.sqrt(len(x) / (xx * yy))


def _parts(indices: Array) -> list[Array]:
    return np.array_split(indices, -(-len(indices) // 64))
