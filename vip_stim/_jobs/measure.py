"""Companions' positions and fluxes with their errors, and the cube without them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.geometry import field_radius
from .._base.parallel import threaded
from .._base.progress import reporting
from .._base.types import Array
from .._base.warnings import AngleWarning, StimWarning, warn
from .._frames.injection import keeping
from .._inputs import values
from .._inputs.angles import count_distinct
from .._inputs.cubes import as_cube
from .._inputs.places import as_places
from .._kernels.stamps import add_stamps
from .._maps.methods import METHODS, method_named
from .._maps.whitened.stack import Stack
from .._sources import measurement
from .._sources.measurement import Measurement, measure_sources
from .._sources.photometry import tables
from .experiment import Experiment, as_seed
from .options import Options
from .pipeline import Pipeline
from .results import MeasurementResult

_REASONS = {
    measurement.OUTSIDE: "is outside the field, in a gap or on the star",
    measurement.REPEATED: "is the same source as another row",
    measurement.UNSETTLED: "has a fit that does not settle within a FWHM of it; is it extended?",
}


def measure_companions(
    cube: Any,
    angle_list: Any,
    psf_template: Any,
    fwhm: Any,
    candidates: Any,
    *,
    starphot: Any = None,
    transmission: Any = None,
    plsc: Any = None,
    cxy: Any = None,
    wavelengths: Any = None,
    spectrum: Any = None,
    seed: Any = None,
    nproc: int | None = 1,
    plot: bool = False,
    verbose: bool = True,
) -> MeasurementResult:
    """Fit each companion's position and flux by negative injection, and remove it.

    Companions are fitted together, with any other source that a whitened search finds. The
    errors are what the same fit makes of the noise at other azimuths. They leave out the star's
    position, the plate scale, North, `starphot` and the template's own error.

    Parameters
    ----------
    cube, angle_list, fwhm, plsc, cxy, wavelengths, spectrum, nproc, plot, verbose
        As in `stim_detect`. `spectrum` only weights the channels in the fit of a position.
    psf_template : array or None
        The off-axis PSF. With None it is a Gaussian, and fluxes are only as good as that.
    candidates : table or array
        A table with ``x`` and ``y``, such as ``stim_detect(...).candidates``, or (x, y) pairs:
        pixels of the detection map, within a FWHM and better half of one.
    starphot, transmission : optional
        As in `roc_stim`. ``flevel`` is the flux in a one-FWHM aperture before the coronagraph,
        averaged over frames and channels.
    seed : optional
        Has no effect: the fit and its errors draw no random numbers.

    Returns
    -------
    MeasurementResult

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(40, 61, companions=[(20, 90, 1000)], seed=0)
    >>> found = measure_companions(
    ...     data.cube, data.angle_list, data.psf_template, data.fwhm, [(31, 49)], verbose=False
    ... )
    >>> found.companions[["x", "y", "flevel"]].round({"x": 0, "y": 0, "flevel": -2})
          x     y  flevel
    0  30.0  50.0  1000.0
    """
    plsc, frames = values.plate_scale(plsc), as_cube(cube)
    as_seed(seed)
    places = as_places(candidates, frames.shape)
    shared = {"cxy": cxy, "wavelengths": wavelengths, "spectrum": spectrum}
    # Too little rotation nearer to the star than any candidate is no cause for a warning.
    inner = min([field_radius(frames.shape) - 2.0, *map(abs, places)])
    options = Options(method_named("whitened"), None, None, None, inner, **shared, nproc=nproc)
    with reporting(verbose):
        pipeline = Pipeline.of(cube, angle_list, fwhm, psf_template, options, 1)
        experiment = Experiment.of(pipeline, None, starphot, transmission)
        with threaded(pipeline.setting.rotation.threads):
            found = _fitted(experiment, places)
            images = _images(found, pipeline.observation.scale)
    companions, spectra = _tables(experiment, found, places, plsc)

    whole, (ny, nx) = frames.load(), frames.shape[2:]
    live = whole if pipeline.observation.live.all() else whole[:, pipeline.observation.live]
    star = 0 if pipeline.cxy is None else complex(*pipeline.cxy) - complex(nx // 2, ny // 2)
    _remove(live, found, pipeline.observation.scale, star)
    if live is not whole:
        whole[:, pipeline.observation.live] = live
    parameters = {"plsc": plsc, **experiment.parameters("whitened")}
    removed = whole.reshape(frames.shape_given)
    result = MeasurementResult(companions, removed, *images, parameters, spectra)
    result._announce(plot, verbose)
    return result


def measure(
    experiment: Experiment, places: Sequence[complex], plsc: float | None
) -> tuple[pd.DataFrame, pd.DataFrame | None, Array]:
    """The two tables, and the observation's cube without the companions."""
    with threaded(experiment.pipeline.setting.rotation.threads):
        found = _fitted(experiment, places)
    cube = experiment.pipeline.observation.cube.load()
    _remove(cube, found, 1, 0)
    return *_tables(experiment, found, places, plsc), cube


def _fitted(experiment: Experiment, places: Sequence[complex]) -> Measurement:
    """Behind our own PCA whatever the algorithm, since its effect on a source is known exactly."""
    cube, setting = experiment.pipeline.observation.cube, experiment.pipeline.setting
    most = max(count_distinct(setting.angles) // 2, 1) if setting.scales is None else 1
    stack = Stack.of_cube(cube, setting, [n for n in METHODS["whitened"].ncomps if n <= most])
    light = experiment.starphot / experiment.starphot.mean(axis=1, keepdims=True)
    return measure_sources(replace(stack, light=light), places)


def _tables(
    experiment: Experiment, found: Measurement, places: Sequence[complex], plsc: float | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    star = experiment.starphot.mean(axis=1) if experiment.in_contrast else None
    scale = experiment.pipeline.observation.scale
    companions, spectra = tables(found, places, scale, star, experiment.transmission, plsc)
    if found.is_reversed:
        warn(
            "the opposite-angles map has a point source that the direct map lacks: the sign of "
            "angle_list is probably reversed",
            AngleWarning,
        )
    for index, row in enumerate(companions.itertuples()):
        where = f"candidate {index}, at x={row.x:.1f}, y={row.y:.1f},"
        if row.status in _REASONS:
            reason = _REASONS[row.status]
            warn(f"{where} is neither measured nor removed: it {reason}", StimWarning)
        elif np.isnan(row.flevel):
            warn(f"{where} has no flux, since transmission is 0 or not given there", StimWarning)
    return companions, spectra


def _images(found: Measurement, scale: float) -> tuple[Array, Array]:
    whitening, sources = found.whitening, list(found.sources.values())
    stack, series = whitening.stack, [whitening.series[0]]
    for group in (found.others, sources):
        added = (whitening.respond([s.place], s.psf)[0, 0] * s.flux[:, None, None] for s in group)
        series.insert(0, series[0] + sum(added))
    maps = [whitening.maps(one[None])[0] for one in series[:2]]
    left = np.array([stack.without(sources, channel) for channel in range(len(stack.frames))])
    frames = [stack.frame(), replace(stack, frames=left).frame()]
    return np.nan_to_num(frames) * scale, np.nan_to_num(maps)


def _remove(cube: Array, found: Measurement, scale: float, star: complex) -> None:
    stack = found.whitening.stack
    turns = np.exp(-1j * np.deg2rad(stack.setting.angles))
    light = np.broadcast_to(stack.light, cube.shape[:2])
    with keeping(cube, np.fmin.reduce(cube, 1) == np.fmax.reduce(cube, 1)):
        for source in found.sources.values():
            psfs = stack.setting.psf if source.psf is None else source.psf
            for frames, psf, flux in zip(cube, psfs, source.flux[:, None] * light, strict=True):
                add_stamps(frames, psf, -scale * flux, star + source.place * turns)
