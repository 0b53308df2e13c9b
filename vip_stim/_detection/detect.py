"""From an observation to its maps, a threshold and candidates, with what casts doubt on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from .._base.geometry import Array, centred, field_radius, value_at
from .._base.messages import CalibrationWarning, warn
from .._base.parallel import blas_threads, threaded
from .._classical.hazards import out_of_shadow, warn_of_hazards
from .._classical.methods import METHODS, Method
from .._classical.recipe import Recipe, sensible_ncomp
from .._classical.reduction import Reduction
from .._kernels import pca
from .._model.sky import Sky
from .._model.stack import Stack
from .._prepare.angles import count_distinct
from .._prepare.exposures import Exposures
from .._significance.calibration import Calibration, MapPair, calibrate, warn_of_doubts
from .._significance.tail import SKEWED, GaussianTail, SmallSampleTail, StudentTail
from .candidates import judged, listed, table
from .result import DetectionResult
from .search import SURE, Search, search
from .shape import one_for_each_disk
from .stacking import stacked, stacked_residuals

_TWIN, _BRIGHTEST_SPECKLE = 2.7, 20.0  # σ; β Pic's short-lived speckles reach 20
_LAZY_VALUES = 2**22
_SOME_SKEW = 1.0  # standard errors
_COMPONENTS = 4


@dataclass(frozen=True)
class Maps:
    """What one method sees in a cube."""

    pair: MapPair
    make_frame: Callable[[], Array]
    search: Search | None = None  # of a whitened map

    @cached_property
    def frame(self) -> Array:
        """The processed frame, in the cube's units."""
        return self.make_frame()


class Detection(NamedTuple):
    maps: Maps
    calibration: Calibration
    region: Array  # where the map was searched and has data
    candidates: pd.DataFrame
    side_lobes: pd.DataFrame


def maps_of(reduction: Reduction, name: str, ncomps: Any = None, **start: Any) -> Maps:
    """By the recipe's method of this name, and by default with its `ncomps`. `start` goes to a
    whitened `search`."""
    data, recipe = reduction.data, reduction.recipe
    if ncomps is not None:
        recipe = replace(recipe, ncomps={name: ncomps})
    method, ncomps = recipe.methods[name], recipe.ncomps[name]
    frame = partial(reduction.frame, ncomps)
    with blas_threads(1):
        if not method.uses_model:
            return Maps(_classical_pair(reduction, method, ncomps), frame)
        found = search(*model_of(reduction, recipe, name), **start)
        if recipe.algorithm.reads_the_sign and -1 in reduction.signs:
            # Such residuals are not Gaussian along the sky, so only their twin shows their tail.
            twin = search(*model_of(reduction, recipe, name, -1))
            return Maps(
                MapPair.of_unit_maps(found.direct, twin.direct, data.shape[1]), frame, found
            )
    if recipe.subtracts(name):
        return Maps(whitened_pair(found), frame, found)
    if recipe.collapse == "median" and not recipe.is_only_model:
        light = min(4, sensible_ncomp(recipe.algorithm, data.angles, data.shape[0]))
        return Maps(whitened_pair(found), partial(reduction.frame, (light,)), found)
    return whitened_maps(found, data.scale)


def whitened_maps(found: Search, scale: float) -> Maps:
    return Maps(whitened_pair(found), lambda: processed_frame(found) * scale, found)


def whitened_pair(found: Search) -> MapPair:
    likelihood = found.solution.likelihood
    held_out = None if likelihood.turns else likelihood.held_out()
    count = found.solution.stack.frames.shape[1]
    return MapPair(
        found.direct, found.second, None, n_frames=count, held_out=held_out, residual=found.residual
    )


def model_of(reduction: Reduction, recipe: Recipe, name: str, sign: int = 1) -> tuple[Stack, Sky]:
    """Of the cube itself, or of the mean of its residuals for each of the method's ``ncomp``."""
    data, ncomps = reduction.data, recipe.ncomps[name]
    if not recipe.subtracts(name):
        return stacked(data, ncomps[-1])
    residuals = (reduction.residuals(ncomp, sign) for ncomp in ncomps)
    return stacked_residuals(
        data if sign > 0 else data.with_opposite_angles(), residuals, recipe.unit
    )


def _classical_pair(reduction: Reduction, method: Method, ncomps: Any) -> MapPair:
    shape = SmallSampleTail(reduction.data.fwhm) if method.tail == "snr" else StudentTail()
    direct, opposite = method.make(reduction, ncomps)
    above = method.ceiling and method.ceiling(reduction, ncomps)
    channels, count = reduction.data.shape[:2]
    ceiling = MapPair(above[0], above[1], shape) if above else None
    # An algorithm that feeds the direct frame back does not leave Student's law.
    is_plain = method == METHODS["stim"] and channels == 1
    is_plain &= not reduction.recipe.algorithm.reads_the_sign
    return MapPair(direct, opposite, shape, ceiling, count if is_plain else None)


def detect(
    reduction: Reduction, name: str, maps: Maps, fap: float | None, model: Callable[[], Search]
) -> Detection:
    """`model` gives the whitened search of the cube itself, if another map's peaks need judging."""
    data, image, judge, is_fooled = reduction.data, maps.pair.direct, maps.search, False
    calibration = calibrate(maps.pair, data.region, data.fwhm, data.angles, fap)
    warn_of_doubts(maps.pair, calibration, data.region, data.fwhm, data.angles)
    if judge is not None:
        sources, lobes = listed(judge, calibration.threshold, data.region)
    else:
        is_noisy = warn_of_hazards(reduction, name)
        sources, lobes = out_of_shadow(image, calibration.threshold, reduction, maps.frame)
        if sources:  # the model then gives them their positions, and tells a disk from a planet
            judge = model()
            unit = data.scale * judge.sky.psf.pixels.max()
            sources, ghosts = judged(judge, sources, reduction.recipe.algorithm.keeps_units / unit)
            lobes, is_fooled = lobes + ghosts, judge.sees_smooth_emission and not is_noisy
    sources, along = one_for_each_disk(sources, image, data.fwhm)
    tables = [table(rows, image, calibration, data) for rows in (sources, lobes + along)]
    tables[0]["candidate"] = np.arange(len(tables[0]))
    tables[1]["candidate"] = len(tables[0]) + np.arange(len(tables[1]))
    if judge is not None:
        warn_of_strangers(judge)
    if not maps.pair.is_opposite:
        _warn_of_speckles(tables[0], image, calibration)
    _warn_of_emission(tables[0], name, is_fooled)
    return Detection(maps, calibration, data.region & np.isfinite(image), *tables)


def point_sources(found: Search, data: Exposures, fap: float) -> pd.DataFrame:
    """The rows of a whitened detection that are not extended."""
    calibration = calibrate(whitened_pair(found), data.region, data.fwhm, data.angles, fap)
    sources, _ = listed(found, calibration.threshold, data.region)
    rows = table(
        one_for_each_disk(sources, found.direct, data.fwhm)[0], found.direct, calibration, data
    )
    return rows.assign(candidate=np.arange(len(rows)))[~rows["extended"]]


def detection_result(found: Detection, reduction: Reduction, fap: float | None) -> DetectionResult:
    (name,) = reduction.recipe.methods
    data, pair, model = reduction.data, found.maps.pair, found.maps.search
    is_lazy = model is not None and not reduction.recipe.subtracts(name)
    is_lazy &= reduction.recipe.collapse != "median" and data.cube.size > _LAZY_VALUES

    def image(make: Callable[[], Array], scale: float = 1.0) -> Any:
        def made() -> Array:
            with threaded(threads):
                return np.nan_to_num(make() * scale)

        return made if is_lazy else made()

    threads, fitted = reduction.recipe.rotation.threads, []
    if model is not None:
        fitted = [image(lambda: model.flux, data.scale), image(lambda: model.error, data.scale)]
        fitted.append(np.nan_to_num(model.residual))
    parameters = {
        "method": name,
        "fap": fap,
        **reduction.recipe.parameters(name),
        **data.parameters(),
    }
    parameters["inverse_map"] = "opposite angles" if pair.is_opposite else "held-out reference"
    return DetectionResult(
        found.candidates,
        found.side_lobes,
        np.nan_to_num(pair.direct),
        np.nan_to_num(pair.opposite),
        found.calibration.threshold,
        image(lambda: found.maps.frame),
        found.region,
        name,
        fap,
        parameters,
        *fitted,
    )


def warn_of_strangers(found: Search) -> None:
    """Of sources that are in the frames, but not in the target's field."""
    (ny, nx), sources = found.sky.shape, found.solution.sources
    sure = [s for s, value in zip(sources, found.values, strict=True) if value > SURE[1]]
    if any(abs(s.place) > field_radius((ny, nx)) and not s.in_references for s in sure):
        warn(
            "a bright source lies in the frames' corners, outside the field, and candidates near "
            "it may be its rings; use frames that are wide enough to hold it",
            CalibrationWarning,
        )
    if holes := [s.place + complex(nx // 2, ny // 2) for s in sure if s.in_references]:
        where = "; ".join(f"x={hole.real:.0f}, y={hole.imag:.0f}" for hole in holes[:4])
        warn(
            f"a star in cube_ref made a hole at {where}{'; …' * (len(holes) > 4)}. It was fitted "
            "and removed, but so would a planet be at that place; to search there, use other "
            "references",
            CalibrationWarning,
        )


def _warn_of_speckles(candidates: pd.DataFrame, image: Array, calibration: Calibration) -> None:
    """Without rotation, a speckle that the references lack looks just like a planet."""
    tail = calibration.tail
    assert isinstance(tail, GaussianTail)
    doubtful = candidates[candidates["value"] < _BRIGHTEST_SPECKLE]
    across = complex(*np.array(image.shape[::-1]) // 2) - (doubtful["x"] + 1j * doubtful["y"])
    has_twin = (value_at(image, across.to_numpy()) > _TWIN).any()
    if tail.skew > SKEWED:
        warn(
            "the references have short-lived speckles, which with so little rotation look like "
            f"planets, so the threshold is raised to {calibration.threshold:.3g}; fainter sources "
            "show in the map, and need other frames to confirm them",
            CalibrationWarning,
        )
    elif has_twin or (len(doubtful) and tail.skew > _SOME_SKEW):
        sign = "a candidate has a twin across the star" if has_twin else "the noise is skewed"
        warn(
            f"{sign}, as speckles that the references lack do. With so little rotation they pass "
            "for planets more often than fap says; confirm candidates in other frames",
            CalibrationWarning,
        )


def _warn_of_emission(candidates: pd.DataFrame, method: str, is_fooled: bool) -> None:
    count = int(candidates["extended"].sum())
    if count:
        found = f"{count} candidate(s) are wider than a point source (see the column extended)"
    elif is_fooled and len(candidates):
        found = "smooth emission turns with the sky"
    else:
        return
    remedy = "" if method == "whitened" else "; method='whitened' filters out smooth emission"
    remedy += ". Observation.image_disk (vip-stim disk) images a disk, and the planets in it"
    warn(
        f"{found}. A disk or a wind-driven halo is not noise, so fap does not hold on it{remedy}",
        CalibrationWarning,
    )


def processed_frame(found: Search, removed: int = 0) -> Array:
    """The picture beside a whitened map: the stack after a light PCA, averaged along the sky.

    The components are those of the references, if there are any. It lacks the first `removed`
    sources, and any that are the references' own.
    """
    stack, sky, everyone = found.solution.stack, found.sky, enumerate(found.solution.sources)
    sources = [source for i, source in everyone if i < removed or source.in_references]
    count, shape = len(sky.angles), stack.frames.shape[2:]
    most = sky.n_references - 1 if sky.n_references else count_distinct(sky.angles) // 2 - 1
    total, weights = np.zeros((count, *shape), np.float32), 0.0
    for images in stack.residuals(sky, sources):
        rows = images.reshape(len(images), -1)
        if sky.n_references:
            rows -= rows[count:].mean(axis=0)
        library = rows[count:] if sky.n_references else rows
        if most > 0 and library.any():
            basis = pca.components(
                pca.Matrix(library.__getitem__, *library.shape), min(most, _COMPONENTS)
            )
            rows -= rows @ basis.T.astype(np.float32) @ basis.astype(np.float32)
        sizes = np.abs(images[:count].ravel()[:: max(total.size // 20_000, 1) | 1])
        if sizes.any():  # channels weigh as the inverse of their noise
            total += images[:count] / np.median(sizes[sizes > 0])
            weights += 1 / np.median(sizes[sizes > 0])
    grid = sky.grid
    # The grid takes the pixels for spline coefficients, which blurs them; this undoes that.
    frame = ndimage.spline_filter(grid.added(total.__getitem__, grid.phases(sky.angles)[None])[0])
    seen = count * weights * found.cropped(found.solution.likelihood.coverage)
    return frame[centred(frame.shape, shape)] / np.where(seen == 0, 1, seen)
