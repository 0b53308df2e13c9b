"""The tables and figures that gather a survey's stars."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._contrast.probability import draw_probability
from .._detection.result import DetectionResult
from .._functions.stored import read_result
from .._io.atomic import Writer
from .._io.figures import plain_legend, save
from .._io.tables import write_csv
from .._photometry.masses import as_isochrone
from .._prepare import values
from .runs import best_unit
from .stars import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STARS = "survey_stars.csv"


class Gathered(NamedTuple):
    """The little that is kept of one star."""

    candidates: pd.DataFrame
    limits: pd.DataFrame
    probability: pd.DataFrame | None


def summary_names(figure_format: str) -> list[str]:
    tables = ["survey.csv", STARS, "survey_limits.csv", "survey_probability.csv"]
    return [*tables, f"survey.{figure_format}", f"survey_probability.{figure_format}"]


def require_facts(star: Target) -> None:
    """What masses need is checked before any star is searched."""
    if "isochrone" not in (facts := star.facts):
        return
    needed = {"distance", "age", "zero_point" if "zero_point" in facts else "star_mag"}
    try:
        if missing := sorted(needed - facts.keys()):
            raise ValueError(f"masses need its {missing[0]}, in a column of that name")
        values.positive(facts["distance"], "distance", "pc")
        as_isochrone(facts["isochrone"], facts["age"], facts.get("band"))
    except ValueError as error:
        raise ValueError(f"{star.name}: {error}") from None


def gathered(star: Target, folder: Path) -> Gathered:
    detection, fit, curve = (
        read_result(folder, kind=k) for k in ("detect", "measure", "completeness")
    )
    if "isochrone" not in star.facts:
        return Gathered(_candidates(star.name, detection, fit.companions), curve.limits, None)
    facts: dict[str, Any] = {"star_mag": None, "band": None, **star.facts}
    return Gathered(
        _candidates(star.name, detection, fit.masses(**facts)),
        curve.mass_limits(**facts),
        curve.detection_probability(**facts, seed=curve.parameters["seed"]),
    )


def summary_writers(fared: pd.DataFrame, stars: Mapping[str, Gathered]) -> list[Writer | None]:
    """In the order of `summary_names`."""
    tables = [one.candidates for one in stars.values()]
    filled = [table for table in tables if len(table)] or tables[:1]
    rows = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=["star"])
    writers: list[Writer | None] = [
        partial(write_csv, rows),
        partial(write_csv, fared),
        *[None] * 4,
    ]
    if curves := {name: one.limits for name, one in stars.items()}:
        limits = pd.concat(curves, names=["star"]).reset_index("star")
        writers[2], writers[4] = (
            partial(write_csv, limits),
            partial(save, partial(_draw_curves, curves)),
        )
    if grids := [one.probability for one in stars.values() if one.probability is not None]:
        total = np.sum([grid["probability"] for grid in grids], axis=0)
        mean = grids[0].assign(probability=total / len(grids), stars=total)
        writers[3] = partial(write_csv, mean)
        writers[5] = partial(save, partial(draw_probability, mean, len(grids)))
    return writers


def _candidates(star: str, detection: DetectionResult, fit: pd.DataFrame) -> pd.DataFrame:
    """A star's candidates, with the measurements of those that are points."""
    listed, fitted = (one.set_index("candidate") for one in (detection.candidates, fit))
    rest = [name for name in fitted if name not in listed and name != "companion"]
    listed.update(fitted.drop(columns="extended"))
    listed["extended"] |= fitted["extended"].reindex(listed.index, fill_value=False)
    table = listed.join(fitted[rest]).reset_index()
    table.insert(0, "star", star)
    return table


def _draw_curves(curves: dict[str, pd.DataFrame], figure: "Figure") -> None:
    figure.set_size_inches(7, 4.6)
    axes, (column, unit) = figure.subplots(), best_unit(curves.values())
    in_arcsec = all("separation_arcsec" in curve for curve in curves.values())
    lines = [curve.sort_values("separation").dropna(subset=column) for curve in curves.values()]
    pairs = [
        (one["separation_arcsec" if in_arcsec else "separation"], one[column]) for one in lines
    ]
    named = []
    for name, pair in zip(curves, pairs, strict=True):
        (line,) = axes.plot(*pair, linewidth=1, alpha=0.7)
        named += [(line, name)] * (len(curves) <= 10)
    if pairs := [pair for pair in pairs if len(pair[0])]:
        x = np.unique(np.concatenate([pair[0] for pair in pairs]))
        logs = np.array([np.interp(x, at, np.log(limit), np.nan, np.nan) for at, limit in pairs])
        is_shared = np.isfinite(logs).mean(axis=0) > 0.5  # else it would be a few stars' curve
        median = np.exp(np.nanmedian(logs[:, is_shared], axis=0))
        (line,) = axes.plot(x[is_shared], median, "k", linewidth=2.5)
        plain_legend(axes, [*named, (line, f"median of {len(pairs)}")])
    axes.set(yscale="log", ylabel=f"95% completeness limit ({unit})")
    axes.set(xlabel=f"separation ({'arcsec' if in_arcsec else 'px'})", xlim=(0, None))
    axes.grid(alpha=0.25, linewidth=0.5)
