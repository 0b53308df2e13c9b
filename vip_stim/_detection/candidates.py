"""The table of candidates: what a whitened search lists, and what it says of another map's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.geometry import Array, distances, field_radius, places, to_polar, value_at
from .._model.solution import BRIGHT
from .._prepare.exposures import Exposures
from .._significance.calibration import Calibration, Candidate, peaks_above, summit
from .search import RESOLVED, SURE, Search
from .shape import WIDEST, is_ansa, is_on_a_ridge, width_of


def table(
    found: Sequence[Candidate],
    image: Array,
    calibration: Calibration,
    data: Exposures,
) -> pd.DataFrame:
    """Those in the search region, strongest first."""
    region, plsc = data.region, data.plsc
    rows = [
        row
        for row in sorted(found, key=lambda row: -image[row.peak])
        if region[row.peak] and region[distances(image.shape, row.x, row.y) <= 1].any()
    ]
    x, y, value = (
        np.array([(row.x, row.y, image[row.peak]) for row in rows], float).reshape(-1, 3).T
    )
    separation, theta = to_polar(image.shape, x, y)
    columns = {"x": x, "y": y, "separation": separation}
    if plsc is not None:
        columns["separation_arcsec"] = separation * plsc
    columns |= {"theta": theta, "position_angle": (theta - 90) % 360, "value": value}
    columns["fap"] = np.array([calibration.fap(v) for v in value])
    columns["extended"] = np.array([row.extended for row in rows], bool)
    return pd.DataFrame(columns)


_LINKED = 2.2  # FWHM: the whitened map parts a thin disk into peaks that are closer than this
_SEEN = 3.0  # σ


def listed(found: Search, threshold: float, region: Array) -> tuple[list[Candidate], ...]:
    """The sources, and the peaks that are only what their removal left."""
    image, star, fwhm = found.direct, _star(found), found.sky.fwhm
    grid, sources, lobes = places(image.shape), list[Candidate](), list[Candidate]()
    # Beside a very bright source the noise is ill measured, and a faint peak needs a fit's support.
    state = found.solution
    is_dazzled = bool((state.heights > 5 * BRIGHT).any())
    least = max(threshold, SURE[0] * is_dazzled)
    for index, (source, place) in enumerate(zip(state.sources, state.places, strict=True)):
        away, pixel = np.abs(grid - place), place + star
        peak = divmod(int(away.argmin()), image.shape[1])
        if away[peak] < 1 and image[peak] > threshold and not source.in_references:
            left = min(state.leftover(place, index), max(map(np.max, state.leftovers)))
            is_lobe = is_dazzled and image[peak] < threshold * left
            (lobes if is_lobe else sources).append(Candidate(pixel.real, pixel.imag, peak))
    for peak in peaks_above(found.cropped(state.likelihood.direct), threshold, region, fwhm):
        # What a bright source leaves has higher peaks than noise of its RMS.
        if not found.residual[peak] > least * found.solution.leftover(grid[peak]):
            lobes.append(Candidate(peak[1], peak[0], peak))
        elif (np.abs(grid[peak] - found.solution.places) >= fwhm).all():
            pixel = summit(found.residual, grid[peak]) + star
            sources.append(Candidate(pixel.real, pixel.imag, peak))
    return [row._replace(extended=_is_extended(found, row, 0)) for row in sources], lobes


def judged(
    found: Search, rows: list[Candidate], per_amplitude: float
) -> tuple[list[Candidate], list[Candidate]]:
    """Another map's candidates, at their fitted places and with `extended`; and the ghosts.

    A ghost lies on a fitted source's track, where the whitened map has nothing. `per_amplitude`
    turns a candidate's amplitude into a flux, or is 0 if that cannot be done.
    """
    sky, star, sources, ghosts = found.sky, _star(found), [], []
    fitted = _own_places(found)
    tracks = fitted[:, None] * np.exp(1j * np.deg2rad(np.ptp(sky.angles) * np.linspace(-1, 1, 200)))
    for row in rows:
        place = complex(row.x, row.y) - star
        if (away := np.abs(fitted - place)).min(initial=np.inf) < RESOLVED * sky.fwhm:
            pixel = fitted[away.argmin()] + star
            row = row._replace(x=pixel.real, y=pixel.imag, amplitude=0)
        elif (np.abs(tracks - place) < sky.fwhm).any() and value_at(found.residual, place) <= _SEEN:
            ghosts.append(row)
            continue
        sources.append(
            row._replace(extended=_is_extended(found, row, row.amplitude * per_amplitude))
        )
    return sources, ghosts


def _own_places(found: Search) -> Array:
    return found.solution.places[
        np.array([not s.in_references for s in found.solution.sources], bool)
    ]


def _is_extended(found: Search, row: Candidate, flux: float) -> bool:
    """Whether a peak is on a ridge or a wide source, or is emission that the model filters out.

    A point source of its `flux`, which another map gave, would still show.
    """
    place, fwhm = complex(row.x, row.y) - _star(found), found.sky.fwhm
    near = min(found.solution.sources, key=lambda source: abs(source.place - place), default=None)
    is_wide = near and abs(near.place - place) < 2 * fwhm and width_of(near, found.sky) > WIDEST
    is_wide = is_wide or _is_in_a_chain(found, place) or is_on_a_ridge(found.direct, place, fwhm)
    if is_wide or is_ansa(found.solution, place):
        return True
    # Where the frame's edge cuts a halo, it looks sharp.
    is_doubtful = abs(place) > field_radius(found.direct.shape) - fwhm
    if flux > 0 and not is_doubtful and value_at(found.residual, place) < _SEEN:
        expected = flux / (value_at(found.error, place) or np.inf)
        is_doubtful = bool(value_at(found.residual, place) < expected / 2 - _SEEN)
    return bool(is_doubtful and found.sees_smooth_emission)


def _is_in_a_chain(found: Search, place: complex) -> bool:
    """Whether it is one of three or more like sources in a row, as a thin disk is fitted."""
    where, heights = found.solution.places / found.sky.fwhm, found.solution.heights
    is_own = np.abs(where - place / found.sky.fwhm) < RESOLVED
    are_alike = (heights[:, None] < 3 * heights) & (heights < 3 * heights[:, None])
    links = (np.abs(where[:, None] - where) < _LINKED) & are_alike
    return bool(np.count_nonzero(is_own @ links @ links) > 2)


def _star(found: Search) -> complex:
    ny, nx = found.sky.shape
    return complex(nx // 2, ny // 2)
