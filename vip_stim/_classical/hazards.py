"""What misleads in a map of PCA residuals, such as the paper's: what blinds it, and side lobes."""

import numpy as np
from scipy import ndimage

from .._base.geometry import (
    MEDIAN_PER_SIGMA,
    Array,
    Shape,
    distances,
    distances_to_arc,
    field,
    places,
    ring_medians,
    separations,
)
from .._base.messages import CalibrationWarning, warn
from .._prepare.cubes import Cube, spread_over
from .._prepare.outliers import FrameNoise, SpikeFinder
from .._prepare.templates import gaussian_psf
from .._prepare.values import listing
from .._significance.calibration import Candidate, Pixel, centroid, peaks_above
from .reduction import Reduction
from .trajectories import DIRECT, along_sky

_SAMPLE = 24  # frames
# Shares of the variance that draw a warning
_SPIKES = 0.3
_NOISY_FRAMES = 0.5
_SOURCE = 0.5
_NOISY = 9.0  # times the usual frame's variance
_DOMINANT = 15.0  # σ in the processed frame
_REMEDY = "method='whitened' is proof against that"
_OVERSHADOWING, _OVERWHELMING = 8.0, 24.0  # times the median absolute value at its separation


def warn_of_hazards(reduction: Reduction, method: str) -> bool:
    """Returns whether some frames are so noisy that they look like smooth emission."""
    cube, data = reduction.cube, reduction.data
    channel, order = cube.shape[0] // 2, np.argsort(data.angles, kind="stable")
    picks = order[spread_over(len(order), _SAMPLE)]
    sample = np.concatenate([cube.read(channel, slice(t, t + 1)) for t in picks])
    noise = FrameNoise(sample, data.fwhm)
    known, weights = noise.known, noise.weights * (separations(sample.shape) >= data.fwhm)
    if not weights.any():
        return False
    sample = np.where(known, sample - noise.usual, 0).astype(np.float32)
    cost = f"can hide any planet from the {method} map"

    spikes, values = SpikeFinder(sample, known, gaussian_psf(data.widths)[channel]).find(sample)
    total = np.sum((sample * weights) ** 2)
    sample.ravel()[spikes] = values
    share = 1 - np.sum((sample * weights) ** 2) / total
    variance = np.concatenate([noise.variances(cube.read(channel, part)) for part in cube.chunks()])
    noisy = np.flatnonzero(variance > _NOISY)
    noisy = noisy if variance[noisy].sum() > _NOISY_FRAMES * variance.sum() else noisy[:0]
    if len(noisy):
        listed = listing(np.flatnonzero(data.live)[noisy])
        warn(
            f"{len(noisy)} frame(s) are far noisier than the rest (index {listed}), "
            f"which {cost}. Drop them; {_REMEDY}",
            CalibrationWarning,
        )
    elif share > _SPIKES:
        warn(
            f"spikes such as cosmic rays or hot pixels hold {share:.0%} of the noise, which "
            f"{cost}. Mend them, as VIP's cube_fix_badpix_isolated does; {_REMEDY}",
            CalibrationWarning,
        )

    # A median learns nothing from a source, and of a user's function we cannot tell.
    algorithm = reduction.recipe.algorithm
    if algorithm.function is None and algorithm.name != "median_sub":
        _warn_of_bright_source(sample, data.angles[picks], reduction, cost)
    return bool(len(noisy))


def _warn_of_bright_source(sample: Array, angles: Array, reduction: Reduction, cost: str) -> None:
    data = reduction.data
    (sky,) = along_sky(Cube(sample[None]), angles, DIRECT, reduction.recipe.rotation)
    frame = np.nan_to_num(sky.frame())
    smooth, searched = (
        ndimage.gaussian_filter(frame, data.fwhm / 4),
        field(frame.shape) & (frame != 0),
    )
    bright = searched & (
        smooth > _DOMINANT * ring_medians(np.abs(smooth), searched) / MEDIAN_PER_SIGMA
    )
    if bright.any():
        place = places(frame.shape)[bright][smooth[bright].argmax()]
        on_it = np.abs(places(frame.shape) - place) < 2 * data.fwhm
        if np.sum(frame[on_it] ** 2) > _SOURCE * np.sum(sample**2) / len(sample):
            warn(
                f"a bright source near x={place.real + frame.shape[1] // 2:.0f}, "
                f"y={place.imag + frame.shape[0] // 2:.0f} outweighs the speckles, so the "
                f"subtraction fits it in their place, which {cost}. Remove it with "
                f"measure_companions; {_REMEDY}",
                CalibrationWarning,
            )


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


def out_of_shadow(
    image: Array, threshold: float, reduction: Reduction, frame: Array
) -> tuple[list[Candidate], list[Candidate]]:
    """Sources and lobes. A peak is a lobe if a brighter source could have put that light there."""
    sources: list[Candidate] = []
    lobes: list[Candidate] = []
    if not (peaks := peaks_above(image, threshold, reduction.data.region, reduction.data.fwhm)):
        return sources, lobes
    fwhm, rotation = reduction.data.fwhm, float(np.ptp(reduction.data.angles))
    # PCA absorbs a very bright source until its core is no brighter than its lobes. With only
    # each pixel's mean removed, the core is whole.
    classical, same_units = reduction.classical_frame(), reduction.recipe.algorithm.keeps_units
    found = [
        _measure(peak, image, np.nan_to_num(frame), classical, same_units, fwhm) for peak in peaks
    ]
    shaded = np.zeros(image.shape)
    for one in sorted(found, key=lambda source: -source.amplitude):
        is_repeat = any(np.hypot(one.x - s.x, one.y - s.y) <= fwhm for s in sources)
        if is_repeat or abs(frame[one.peak]) <= shaded[one.peak]:
            lobes.append(one._replace(y=one.peak[0], x=one.peak[1]))
        else:
            sources.append(one)
            cast = one.amplitude * shadow(image.shape, one.x, one.y, fwhm, rotation)
            shaded = np.maximum(shaded, cast)
    return sources, lobes


def _measure(
    peak: Pixel, image: Array, processed: Array, classical: Array, same_units: bool, fwhm: float
) -> Candidate:
    def near(pixel: Pixel, radius: float) -> Array:
        return distances(image.shape, pixel[1], pixel[0]) <= radius

    known, classical = np.isfinite(classical), np.nan_to_num(classical)
    top = start = peak
    for _ in range(3):  # to the summit, which from a lobe is more than one step away
        start, highest = top, np.where(near(top, fwhm), classical, -np.inf).argmax()
        top = divmod(int(highest), image.shape[1])
    radius = separations(image.shape)
    ring = (np.abs(radius - radius[top]) <= fwhm / 2) & known
    # A speckle can be dominant too, so a summit far from the peak must be more than that.
    factor = _OVERSHADOWING if near(peak, fwhm)[top] else _OVERWHELMING
    if top == start and ring.any() and classical[top] > factor * np.median(np.abs(classical[ring])):
        # Such a source saturates STIM, whose peak then lies on its flank or on a lobe.
        bright = classical if same_units else processed
        return Candidate(*centroid(classical, top, fwhm), peak, bright[near(top, fwhm / 2)].max())
    return Candidate(*centroid(image, peak, fwhm), peak, processed[near(peak, fwhm / 2)].max())
