"""Detection limits: the flux at which a chosen fraction of companions is found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._base.geometry import radial_mean, separations, to_xy
from .._base.progress import advancing, reporting
from .._base.types import Array
from .._base.warnings import CalibrationWarning, warn
from .._base.workers import Run, workers
from .._inputs import values
from .._maps.methods import label, method_named
from .._outputs import files, summaries
from .._outputs.atomic import Writer
from .._significance.calibration import TooFewPeaksError, calibrate
from .._significance.rates import quantile_ranks
from .detect import DetectionResult, detect
from .experiment import Experiment, as_seed, value_at
from .ladder import STEPS_PER_DOUBLING, Ladder
from .options import Options
from .pipeline import Pipeline, look
from .results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PILOTS = 5


@dataclass(frozen=True, repr=False, eq=False)
class CompletenessResult(Result):
    """What `completeness_stim` measured.

    ``write`` saves completeness.csv, completeness.json and completeness.png.

    Attributes
    ----------
    limits : DataFrame
        One row for each ``separation`` (and ``separation_arcsec`` with `plsc`): the limit
        ``flevel``, its 95% interval ``flevel_low`` and ``flevel_high``, the fraction
        ``detected`` at that flux, and ``reached``. With `starphot` there are also
        ``contrast``, ``contrast_low`` and ``contrast_high``. Where no flux reaches the
        fraction, ``reached`` is false and the limit is NaN. An open interval ends at 0 or inf.
    parameters : dict
        The settings, with a ``seed`` that repeats the run.
    """

    _files = ("completeness.csv", "completeness.json", "completeness.png")

    limits: pd.DataFrame
    parameters: dict[str, Any]

    def _draw(self, figure: "Figure") -> None:
        from .._outputs.plots.curves import completeness

        completeness(figure, self.limits, label(self.parameters["method"]), self.parameters)

    def _summary(self) -> str:
        return summaries.completeness(self.limits, self.parameters)

    def _writers(self) -> list[Writer]:
        return [partial(files.write_csv, self.limits), partial(files.write_json, self.parameters)]

    def __repr__(self) -> str:
        return (
            f"CompletenessResult({100 * self.parameters['completeness']:g}% reached at "
            f"{self.limits['reached'].sum()} of {len(self.limits)} separation(s), "
            f"fap={self.parameters['fap']})"
        )


def completeness_stim(
    cube: Any,
    angle_list: Any,
    psf_template: Any,
    fwhm: Any,
    rad_dists: Any,
    *,
    completeness: float = 0.95,
    fap: float | None = 0.01,
    n_injections: int = 100,
    method: str = "stim",
    ncomp: Any = None,
    algo: Any = None,
    algo_dict: Mapping[str, Any] | None = None,
    mask: Any = None,
    starphot: Any = None,
    transmission: Any = None,
    plsc: Any = None,
    n_brightest: int | None = None,
    cxy: Any = None,
    wavelengths: Any = None,
    spectrum: Any = None,
    seed: Any = None,
    nproc: int | None = 1,
    plot: bool = False,
    verbose: bool = True,
    **rot_options: Any,
) -> CompletenessResult:
    """Find, at each separation, the flux at which a given fraction of companions is detected.

    Each trial injects one companion into the cube and repeats `stim_detect`'s subtraction, map
    and threshold. The limit is found in steps of 4.4%, and checked by trying every position at it.

    Parameters
    ----------
    cube, angle_list, fwhm, method, ncomp, algo, algo_dict, fap, mask, plsc, n_brightest
        As in `stim_detect`.
    psf_template, starphot, transmission, seed, nproc, plot, verbose, **rot_options
        As in `roc_stim`.
    rad_dists : float or array
        The separations in pixels.
    completeness : float
        The fraction of companions to detect.
    n_injections : int
        Positions, evenly spaced around each circle. Each costs four or five trials. At a
        completeness of 0.95, the interval needs 72 or more to have an upper end.

    Returns
    -------
    CompletenessResult

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(30, 61, seed=0)
    >>> completeness_stim(
    ...     data.cube, data.angle_list, data.psf_template, data.fwhm, rad_dists=[16, 24],
    ...     completeness=0.5, n_injections=8, ncomp=3, seed=0, verbose=False,
    ... )
    CompletenessResult(50% reached at 2 of 2 separation(s), fap=0.01)
    """
    methods, radii = method_named(method), values.finite(rad_dists, "rad_dists", "pix")
    fraction = values.probability(completeness, "completeness")
    fap = values.false_alarm_probability(fap)
    count, nproc = values.count(n_injections, "n_injections"), values.workers(nproc)
    seed, plsc = as_seed(seed), values.plate_scale(plsc)
    if count * min(fraction, 1 - fraction) < 1 - 1e-9:
        least = int(np.ceil(1 / min(fraction, 1 - fraction) - 1e-9))
        raise ValueError(f"a completeness of {fraction:g} needs n_injections of at least {least}")
    options = Options(
        methods,
        ncomp,
        algo,
        algo_dict,
        mask,
        n_brightest,
        cxy,
        wavelengths,
        spectrum,
        **rot_options,
    )
    pipeline = Pipeline.of(cube, angle_list, fwhm, psf_template, options, nproc)
    experiment = Experiment.of(pipeline, mask, starphot, transmission)
    circles = [experiment.azimuths(radius) for radius in radii]

    shares = (np.arange(count) + np.random.default_rng(seed).random()) / count
    with reporting(verbose), workers(experiment, nproc) as run:
        science = detect(pipeline, method, fap, plsc)
        _warn_of_candidates(science)
        free = [_free_azimuths(science, *circle) for circle in zip(radii, circles, strict=True)]
        rows = []
        for radius, azimuths in advancing(zip(radii, free, strict=True), len(radii), "separations"):
            thetas = np.quantile(azimuths, shares, method="inverted_cdf")
            rows.append(_limit(run, experiment, science, radius, thetas, fraction))
    parameters = {
        "method": method,
        "completeness": fraction,
        "fap": fap,
        "plsc": plsc,
        "n_injections": count,
        "seed": seed,
        **experiment.parameters(method),
    }
    result = CompletenessResult(_table(experiment, radii, np.array(rows), plsc), parameters)
    _warn_of_gaps(result)
    result._announce(plot, verbose)
    return result


def _free_azimuths(science: DetectionResult, radius: float, azimuths: Array) -> Array:
    """Leave out gaps, and the places where the cube itself passes the threshold."""
    x, y = to_xy(science.region.shape, radius, azimuths)

    def nearest(pixels: Array) -> Array:
        return KDTree(np.argwhere(pixels)).query(np.column_stack([y, x]))[0]

    sources = science.region & (science.detection_map > science.threshold)
    free = (nearest(science.region) <= 1) & (nearest(sources) > science.parameters["fwhm"])
    if not free.any():
        raise ValueError(
            f"at rad_dists of {radius:g} px the map has no data, or passes its threshold everywhere"
        )
    return azimuths[free]


def _limit(
    run: Run,
    experiment: Experiment,
    science: DetectionResult,
    radius: float,
    thetas: Array,
    fraction: float,
) -> tuple[float, float, float, float]:
    """The level that reaches the fraction, its interval, and the fraction found at it."""
    guess = _first_guess(experiment, science, radius)
    if not 0 < guess < np.inf:
        return np.nan, np.nan, np.nan, np.nan

    def level(step: int) -> float:
        return float(guess * 2 ** (step / STEPS_PER_DOUBLING))

    def attempt(positions: Sequence[int], step: int) -> Iterator[bool]:
        tasks = [(science.method, science.fap, radius, thetas[i], level(step)) for i in positions]
        return advancing(run(_is_detected, tasks), len(tasks), "injecting")

    size = len(thetas)
    ladder, (wanted, least, most) = Ladder(attempt, size), quantile_ranks(fraction, size)
    pilots = range(0, size, -(-size // _PILOTS))
    start = ladder.lowest_step(int(np.ceil(0.8 * fraction * len(pilots))), 0, pilots)
    step = ladder.confirmed(wanted, start or 0)
    if step is None:
        return np.nan, np.nan, np.nan, np.nan
    detected = ladder.count_at(step) / size
    low = ladder.lowest_step(least, step) if least else None
    high = ladder.lowest_step(most, step) if most <= size else None
    # A step is the first that passes, so the true lower end is above the one before it.
    return (
        level(step),
        0.0 if low is None else level(min(low, step) - 1),
        np.inf if high is None else level(max(high, step)),
        detected,
    )


def _first_guess(experiment: Experiment, science: DetectionResult, radius: float) -> float:
    """A level whose peak is ten times the noise at its separation."""
    pipeline, frame = experiment.pipeline, science.frame
    if not pipeline.observation.algorithm.keeps_units:
        frame = np.nan_to_num(pipeline.reduce().classical_frame()) / 3
    noise = radial_mean(np.abs(frame), science.region, pipeline.setting.fwhm)
    on_circle = noise.flat[np.abs(separations(frame.shape) - radius).argmin()]
    unit_peak = experiment.peak(radius, 1)
    return float(10 * on_circle / unit_peak) if unit_peak else np.inf


def _is_detected(
    experiment: Experiment,
    method: str,
    fap: float | None,
    radius: float,
    theta: float,
    level: float,
) -> bool:
    pipeline, setting = experiment.pipeline, experiment.pipeline.setting
    reduction = experiment.injected([(radius, theta, level)]).reduce()
    pair = look(reduction, pipeline.choices[method]).pair
    x, y = map(float, to_xy(setting.region.shape, radius, theta))
    value = value_at(pair.direct, setting.region, x, y, setting.fwhm)
    try:
        return value > calibrate(pair, setting.region, setting.fwhm, setting.angles, fap).threshold
    except TooFewPeaksError:  # a very bright companion can swamp a small field
        return False


def _table(experiment: Experiment, radii: Array, rows: Array, plsc: float | None) -> pd.DataFrame:
    table = pd.DataFrame({"separation": radii})
    if plsc is not None:
        table["separation_arcsec"] = radii * plsc
    ends = ("", "_low", "_high")
    table[[f"flevel{end}" for end in ends]] = rows[:, :3] * experiment.unit_flux.mean()
    if experiment.in_contrast:
        table[[f"contrast{end}" for end in ends]] = rows[:, :3]
    return table.assign(detected=rows[:, 3], reached=np.isfinite(rows[:, 0]))


def _warn_of_candidates(science: DetectionResult) -> None:
    if len(science.candidates):
        first = science.candidates.iloc[0]
        warn(
            f"the cube has {len(science.candidates)} candidate(s) of its own, the strongest at "
            f"x={first.x:.1f}, y={first.y:.1f}. No companion is injected on them, but they raise "
            "the limits nearby: remove real ones first, with a negative flux in inject_companions",
            CalibrationWarning,
        )


def _warn_of_gaps(result: CompletenessResult) -> None:
    missed = result.limits.loc[~result.limits["reached"], "separation"]
    if len(missed):
        warn(
            f"no flux reaches a completeness of {result.parameters['completeness']:g} at "
            f"{', '.join(f'{radius:g}' for radius in missed)} px, so the limit there is NaN. STIM "
            "saturates where the subtraction absorbs a companion: try fewer components, or "
            "method='whitened'",
            CalibrationWarning,
        )
