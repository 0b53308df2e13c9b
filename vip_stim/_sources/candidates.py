"""From the peaks above a threshold to a list of sources, without their side lobes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Shape, distances, distances_to_arc, field, separations, to_polar
from .._base.types import Array
from .._maps.reduction import Reduction
from .._significance.calibration import Calibration
from .._significance.peaks import local_peaks

_DOMINANT, _OVERWHELMING = 8.0, 24.0  # times the median absolute value at its separation


@dataclass(frozen=True)
class Frames:
    """The images that tell how bright a source is, which a STIM map does not."""

    processed: Array
    # With only each pixel's mean removed. PCA absorbs a very bright source until its core is
    # no brighter than its lobes; here the core is whole.
    classical: Array
    same_units: bool


class _Source(NamedTuple):
    x: float
    y: float
    amplitude: float
    peak: tuple[int, int]  # (row, column) in the map


def shadow(
    shape: Shape, x: float, y: float, fwhm: float, rotation: float, reach: float = np.inf
) -> Array:
    """The most that a source of unit peak adds to the processed frame around it.

    The first term is the PSF's rings. The second is the ghosts that the subtraction leaves
    along the source's own track. Both lie above all that injections 2 to 1,000 times over the
    detection limit gave, on simulations and on β Pic. It ends `reach` FWHM from the track.
    """
    away = np.maximum(distances(shape, x, y) / fwhm, 1)
    sweep = 0.75 * rotation
    off_track = np.maximum(distances_to_arc(shape, x, y, -sweep, sweep) / fwhm, 1)
    return np.maximum(np.minimum(4 / away**4, 0.2), 0.06 / off_track**3) * (off_track <= reach)


def find_candidates(
    image: Array,
    calibration: Calibration,
    reduction: Reduction,
    frame: Array,
    plsc: float | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sources in the search region, and the peaks there that are taken for their lobes."""
    setting = reduction.setting
    fwhm, rotation = setting.fwhm, float(np.ptp(setting.angles))
    # A source that the user has masked still throws lobes into the region.
    wider = setting.region | (field(image.shape) & (separations(image.shape) >= fwhm))
    x, y, height = local_peaks(image, wider, fwhm)
    peaks = [(int(y[i]), int(x[i])) for i in np.flatnonzero(height > calibration.threshold)]
    sources: list[_Source] = []
    lobes: list[_Source] = []
    if peaks:
        frames = Frames(
            frame, reduction.classical_frame(), reduction.observation.algorithm.keeps_units
        )
        found = [_measure(peak, image, frames, fwhm) for peak in peaks]
        shaded = np.zeros(image.shape)
        for one in sorted(found, key=lambda source: -source.amplitude):
            is_repeat = any(np.hypot(one.x - s.x, one.y - s.y) <= fwhm for s in sources)
            if is_repeat or abs(frames.processed[one.peak]) <= shaded[one.peak]:
                lobes.append(one._replace(y=one.peak[0], x=one.peak[1]))
            else:
                sources.append(one)
                lobe = shadow(image.shape, one.x, one.y, fwhm, rotation)
                shaded = np.maximum(shaded, one.amplitude * lobe)

    def table(rows: list[_Source]) -> pd.DataFrame:
        rows = sorted((r for r in rows if setting.region[r.peak]), key=lambda r: -image[r.peak])
        x, y, value = np.array([(r.x, r.y, image[r.peak]) for r in rows]).reshape(-1, 3).T
        separation, theta = to_polar(image.shape, x, y)
        columns = {"x": x, "y": y, "separation": separation}
        if plsc is not None:
            columns["separation_arcsec"] = separation * plsc
        columns |= {"theta": theta, "position_angle": (theta - 90) % 360, "value": value}
        return pd.DataFrame({**columns, "fap": np.array([calibration.fap(v) for v in value])})

    def is_searched(source: _Source) -> bool:
        return bool(setting.region[distances(image.shape, source.x, source.y) <= 1].any())

    return table(list(filter(is_searched, sources))), table(lobes)


def _measure(peak: tuple[int, int], image: Array, frames: Frames, fwhm: float) -> _Source:
    def near(pixel: tuple[int, int], radius: float) -> Array:
        return distances(image.shape, pixel[1], pixel[0]) <= radius

    processed, classical = np.nan_to_num(frames.processed), np.nan_to_num(frames.classical)
    top = start = peak
    for _ in range(3):  # to the summit, which from a lobe is more than one step away
        start, highest = top, np.where(near(top, fwhm), classical, -np.inf).argmax()
        top = divmod(int(highest), image.shape[1])
    radius = separations(image.shape)
    ring = (np.abs(radius - radius[top]) <= fwhm / 2) & np.isfinite(frames.classical)
    # A speckle can be dominant too, so a summit far from the peak must be more than that.
    factor = _DOMINANT if near(peak, fwhm)[top] else _OVERWHELMING
    if top == start and ring.any() and classical[top] > factor * np.median(np.abs(classical[ring])):
        # Such a source saturates STIM, whose peak then lies on its flank or on a lobe.
        bright = classical if frames.same_units else processed
        return _Source(*_centroid(classical, top, fwhm), bright[near(top, fwhm / 2)].max(), peak)
    amplitude = processed[near(peak, fwhm / 2)].max()
    return _Source(*_centroid(np.nan_to_num(image), peak, fwhm), amplitude, peak)


def _centroid(image: Array, peak: tuple[int, int], fwhm: float) -> tuple[float, float]:
    """The centre of mass of what stands above half of the peak."""
    from photutils.centroids import centroid_com

    near = distances(image.shape, peak[1], peak[0]) <= fwhm
    x, y = centroid_com(np.where(near, np.maximum(image / image[peak] - 0.5, 0), 0))
    return float(x), float(y)
