"""From the peaks above a threshold to a list of sources, without their side lobes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from .._base.geometry import (
    Shape,
    distances,
    distances_to_arc,
    field,
    places,
    separations,
    to_polar,
)
from .._base.parallel import threaded
from .._base.types import Array
from .._maps.reduction import Reduction
from .._maps.whitened.stack import Stack
from .._significance.calibration import Calibration
from .._significance.peaks import local_peaks
from .search import Search, search
from .shape import with_joined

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
    whitened: Search | None,
    plsc: float | None,
) -> tuple[pd.DataFrame, pd.DataFrame, Search | None]:
    """The sources in the search region, and the peaks there that are taken for their lobes.

    Positions and shapes come from a whitened search, which is made if the map is of another kind.
    """
    setting, star = reduction.setting, complex(image.shape[1] // 2, image.shape[0] // 2)
    # A source that the user has masked still throws lobes into the region.
    wider = setting.region | (field(image.shape) & (separations(image.shape) >= setting.fwhm))
    limits, per_flux = (calibration.threshold, wider, setting.fwhm), 0.0
    if whitened is not None:
        sources, lobes = _as_searched(image, whitened, *limits)
    else:
        sources, lobes = _out_of_shadow(_peaks(image, *limits), image, reduction, frame)
        per_flux = (
            reduction.observation.algorithm.keeps_units
            / reduction.observation.scale
            / setting.psf.max()
        )
        if sources:
            with threaded(setting.rotation.threads):
                whitened = search(Stack.of_cube(reduction.observation.cube, setting, (1,)))
            ghosts = [row for row in sources if whitened.is_ghost(complex(row.x, row.y) - star)]
            sources, lobes = [row for row in sources if row not in ghosts], lobes + ghosts

    def table(rows: list[_Source], are_lobes: bool = False) -> pd.DataFrame:
        found, extended, peaks = [], [], []
        for row in sorted(rows, key=lambda row: -image[row.peak]):
            place = complex(row.x, row.y) - star
            fitted = None if whitened is None or are_lobes else whitened.fitted(place)
            place = (place if fitted is None else fitted) + star
            if (
                setting.region[row.peak]
                and setting.region[distances(image.shape, place.real, place.imag) <= 1].any()
            ):
                found.append((place.real, place.imag, image[row.peak]))
                peaks.append(row.peak)
                flux = row.amplitude * per_flux
                extended.append(
                    not are_lobes and whitened and whitened.is_extended(place - star, flux)
                )
        x, y, value = np.array(found, float).reshape(-1, 3).T
        separation, theta = to_polar(image.shape, x, y)
        columns = {"x": x, "y": y, "separation": separation}
        if plsc is not None:
            columns["separation_arcsec"] = separation * plsc
        columns |= {"theta": theta, "position_angle": (theta - 90) % 360, "value": value}
        columns["fap"] = np.array([calibration.fap(v) for v in value])
        flags = with_joined(np.array(extended, bool), peaks, image)
        return pd.DataFrame({**columns, "extended": flags})

    return table(sources), table(lobes, True), whitened


def _as_searched(
    image: Array, whitened: Search, threshold: float, where: Array, fwhm: float
) -> tuple[list[_Source], list[_Source]]:
    """The sources that were fitted, and the peaks that remain without them."""
    sources: list[_Source] = []
    lobes: list[_Source] = []
    grid, image = places(image.shape), np.nan_to_num(image)
    for source in whitened.sources:
        on_it = np.abs(grid - source.place) <= max(fwhm / 3, 1)
        peak = divmod(int(np.where(on_it, image, -np.inf).argmax()), image.shape[1])
        if image[peak] > threshold:
            sources.append(_Source(peak[1], peak[0], 0, peak))
    for peak in _peaks(whitened.rest, threshold, where, fwhm):
        if any(abs(grid[peak] - place) < fwhm for place in whitened.lobes):
            lobes.append(_Source(peak[1], peak[0], 0, peak))
        elif all(abs(grid[peak] - source.place) >= fwhm for source in whitened.sources):
            sources.append(_Source(*_centroid(np.nan_to_num(whitened.rest), peak, fwhm), 0, peak))
    return sources, lobes


def _peaks(image: Array, threshold: float, where: Array, fwhm: float) -> list[tuple[int, int]]:
    x, y, _ = local_peaks(np.where(image > threshold, image, 0), where, fwhm)
    return list(zip(y.tolist(), x.tolist(), strict=True))


def _out_of_shadow(
    peaks: list[tuple[int, int]], image: Array, reduction: Reduction, frame: Array
) -> tuple[list[_Source], list[_Source]]:
    """A peak is a lobe if a brighter source could have put that much light there."""
    sources: list[_Source] = []
    lobes: list[_Source] = []
    if not peaks:
        return sources, lobes
    fwhm, rotation = reduction.setting.fwhm, float(np.ptp(reduction.setting.angles))
    frames = Frames(frame, reduction.classical_frame(), reduction.observation.algorithm.keeps_units)
    found, shaded = [_measure(peak, image, frames, fwhm) for peak in peaks], np.zeros(image.shape)
    for one in sorted(found, key=lambda source: -source.amplitude):
        is_repeat = any(np.hypot(one.x - s.x, one.y - s.y) <= fwhm for s in sources)
        if is_repeat or abs(frame[one.peak]) <= shaded[one.peak]:
            lobes.append(one._replace(y=one.peak[0], x=one.peak[1]))
        else:
            sources.append(one)
            shaded = np.maximum(
                shaded, one.amplitude * shadow(image.shape, one.x, one.y, fwhm, rotation)
            )
    return sources, lobes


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
    near = distances(image.shape, peak[1], peak[0]) <= fwhm
    y, x = ndimage.center_of_mass(np.where(near, np.maximum(image / image[peak] - 0.5, 0), 0))
    return float(x), float(y)
