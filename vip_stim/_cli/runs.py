"""The whole job on one star."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from .._base.types import Seed
from .._contrast.results import CompletenessResult
from .._detection.result import DetectionResult
from .._io.frames import FRAMES_FILES
from .._io.results import Result, rule
from .._photometry.result import MeasurementResult
from .._prepare.values import as_seed
from ..observation import Observation

RUN_FILES = [
    *DetectionResult._names(),
    *MeasurementResult._names(),
    *CompletenessResult._names(),
    *FRAMES_FILES,
]
ERRORS = "cxy_error", "plsc_error", "north_error", "starphot_error"
_MOST_ROWS = 8  # of a summary


def whole_job(
    obs: Observation,
    say: Callable[[str], Any],
    fap: float | None = 0.01,
    seed: Seed = 0,
    **errors: Any,
) -> list[Result]:
    """Detection, measurement and contrast curve, with a line or a few on each as it ends."""
    seed = as_seed(seed)  # a wrong one is told before the search
    say(repr(obs))
    detection = obs.detect(fap, verbose=False)
    if done := detection.parameters["registration"]:
        say(f"Frames: {done}")
    points = detection.candidates[~detection.candidates["extended"]]
    extended = len(detection.candidates) - len(points)
    say(
        f"{len(points)} point source(s){f' and {extended} extended' * bool(extended)} above an S/N "
        f"of {detection.threshold:.3g} ({rule(fap)})"
    )
    fit = obs.measure(points, **errors, verbose=False)
    for row, value in zip(
        fit.companions[:_MOST_ROWS].to_dict("records"), points["value"], strict=False
    ):
        say(f"  {row['candidate']}: S/N {value:.3g}, {_place_and_flux(row)}")
    if len(points) > _MOST_ROWS:
        say(f"  and {len(points) - _MOST_ROWS} fainter")
    curve = obs.contrast_curve(seed=seed, fap=fap, verbose=False)
    column, unit = best_unit([curve.limits])
    ends = curve.limits.dropna(subset=column).iloc[[0, -1] * int(curve.limits["reached"].any())]
    limits = (f"{row[column]:.2g} at {_separation(row)}" for row in ends.to_dict("records"))
    say(f"95% limit ({unit}): {', '.join(limits) or 'not reached'}")
    return [detection, fit, curve]


def best_unit(curves: Iterable[pd.DataFrame]) -> tuple[str, str]:
    """The most telling column that all have."""
    units = {"contrast": "contrast", "flux_jy": "Jy", "flevel": "the cube's units"}
    return next(pair for pair in units.items() if all(pair[0] in curve for curve in curves))


def _separation(row: dict[str, Any]) -> str:
    arcsec = row.get("separation_arcsec")
    return f"{row['separation']:.1f} px" if arcsec is None else f"{arcsec:.3f}″"


def _place_and_flux(row: dict[str, Any]) -> str:
    column = next(name for name in ("contrast", "flux_jy", "flevel") if name in row)
    if row["status"] != "measured":
        return f"{_separation(row)} at position angle {row['position_angle']:.1f}°, {row['status']}"
    arcsec = row.get("separation_arcsec_error")
    error = f"{row['separation_error']:.2f}" if arcsec is None else f"{arcsec:.3f}"
    text = f"{_separation(row)} ± {error} at position angle {row['position_angle']:.1f}° ± "
    text += f"{row['position_angle_error']:.1f}"
    text += f", {column} {row[column]:.3g} ± {row[f'{column}_error']:.2g}"
    return text + ", wider than the PSF" * row["extended"]
