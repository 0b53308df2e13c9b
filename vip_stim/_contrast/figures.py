"""ROC curves and detection limits."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.geometry import Array
from .._io.figures import ALERT, DIRECT, plain_legend
from .._io.results import rule


def roc(
    figure: Figure, curves: pd.DataFrame, labels: Mapping[str, str], settings: Mapping[str, Any]
) -> None:
    figure.set_size_inches(10, 4.2)
    by_count, by_trials = figure.subplots(1, 2, sharey=True)
    lines = {}
    for name, curve in curves.groupby("method", sort=False):
        at_zero = curve["tpr"][curve["mean_fp"] == 0].iloc[-1]
        text = f"{labels[name]}: {at_zero:.0%} with no false positive"
        for axes, column, end in ((by_count, "mean_fp", 1e4), (by_trials, "any_fp", 1)):
            x = np.append(curve[column], end)
            y, low, high = (
                np.append(curve[c], curve[c].iloc[-1]) for c in ("tpr", "tpr_low", "tpr_high")
            )
            (line,) = axes.step(x, y, where="post")
            lines[text] = line
            axes.fill_between(
                x, low, high, step="post", color=line.get_color(), alpha=0.15, linewidth=0
            )
    by_count.set_xscale("symlog", linthresh=1)
    by_count.set_xticks([0, 0.5, 1, 10, 100], ["0", "0.5", "1", "10", "100"])
    by_count.set(xlim=(-0.03, 100), ylim=(-0.02, 1.02), xlabel="mean number of false positives")
    by_count.set_ylabel("true-positive rate, with 95% interval")
    by_trials.set(xlim=(-0.02, 1.01), xlabel="fraction of trials with a false positive")
    entries = [(line, text) for text, line in lines.items()]
    plain_legend(figure, entries, loc="outside lower center", ncols=2, frameon=False)

    quantity = "flux" if settings["starphot"] is None else "contrast"
    figure.suptitle(
        f"{settings['n_injections']} companions at {_span(settings['rad_dists'])} px, "
        f"{quantity} {_span(settings['flevel'])}"
    )


def completeness(
    axes: Axes,
    limits: pd.DataFrame,
    companions: pd.DataFrame | None,
    name: str,
    settings: Mapping[str, Any],
) -> None:
    table, plsc = limits.sort_values("separation"), settings["plsc"]
    column = next(name for name in ("contrast", "flux_jy", "flevel") if name in table)
    if column == "flux_jy":
        scale = (table["flux_jy"] / table["flevel"]).median()
        table = table.assign(
            **{f"flux_jy{end}": scale * table[f"flevel{end}"] for end in ("_low", "_high")}
        )
    x = table["separation"].to_numpy() * (plsc or 1)
    y, low, high = (table[column + end].to_numpy() for end in ("", "_low", "_high"))
    known = pd.DataFrame(columns=["separation", column, f"{column}_error"], dtype=float)
    if companions is not None:
        known = companions[(companions["status"] == "measured") & (companions[column] > 0)]

    five_sigma = np.array(table.get(f"{column}_5sigma", []), float)
    shown = np.concatenate([y, low, high, known[column], five_sigma])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    bottom, top = (shown.min() / 1.6, shown.max() * 2.5) if shown.size else (1, 10)
    axes.set(yscale="log", ylim=(bottom, top))
    text = f"{100 * settings['completeness']:g}% completeness"
    axes.plot(x, y, "o-", color=DIRECT, markersize=3.5, label=text)
    _interval(axes, x, y, low, high)
    if np.isfinite(five_sigma).any():
        axes.plot(x, five_sigma, "s--", color="0.35", markersize=2.5, linewidth=1, label="5σ")
    if (missed := x[~table["reached"]]).size:
        heights = np.full(missed.size, top / 1.2)
        axes.plot(missed, heights, "x", color="black", label="no flux reaches it")
    if len(known):
        style: dict[str, Any] = {"fmt": "*", "color": ALERT, "markersize": 10, "linewidth": 1}
        text = f"companion{'s' * (len(known) > 1)}, removed first"
        where = known["separation"] * (plsc or 1)
        axes.errorbar(where, known[column], known[f"{column}_error"], label=text, **style)

    axes.set_xlim(left=0)
    axes.set_xlabel("separation (px)" if plsc is None else "separation (arcsec)")
    axes.tick_params(which="both", direction="in", top=plsc is None, right=column != "contrast")
    if plsc is not None:
        scales = partial(np.multiply, 1 / plsc), partial(np.multiply, plsc)
        pixels = axes.secondary_xaxis("top", functions=scales)
        pixels.set_xlabel("separation (px)")
        pixels.tick_params(direction="in")
    if column == "contrast":
        axes.set_ylabel("contrast")
        magnitudes = axes.twinx()
        magnitudes.set(ylim=-2.5 * np.log10([bottom, top]), ylabel="Δ magnitude")
        magnitudes.tick_params(direction="in")
    elif column == "flux_jy":
        axes.set_ylabel("total flux (Jy)")
    else:
        axes.set_ylabel("flux in one FWHM, in the cube's units\n(no starphot, so not a contrast)")
    axes.grid(alpha=0.25, linewidth=0.5)
    title = f"{name}, {rule(settings['fap'])}"
    axes.legend(
        title=title, fancybox=False, framealpha=1, fontsize=9, title_fontsize=9, alignment="left"
    )


def _interval(axes: Axes, x: Array, y: Array, low: Array, high: Array) -> None:
    """A band, with a bar where a point stands alone, and dots to the edge for an open end."""
    bottom, top = axes.get_ylim()
    lower, upper = np.where(low == 0, y, low), np.where(np.isinf(high), y, high)
    if (lower < upper).any():
        style: dict[str, Any] = {"color": DIRECT, "alpha": 0.25}
        axes.fill_between(x, lower, upper, linewidth=0, label="95% interval", **style)
        is_known = np.pad(np.isfinite(y), 1)
        alone = is_known[1:-1] & ~is_known[2:] & ~is_known[:-2]
        axes.vlines(x[alone], lower[alone], upper[alone], linewidth=8, **style)
    if (is_open := (low == 0) | np.isinf(high)).any():
        ends = np.where(low == 0, bottom, y)[is_open], np.where(np.isinf(high), top, y)[is_open]
        axes.vlines(x[is_open], *ends, DIRECT, "dotted", linewidth=1, label="open interval")


def _span(limits: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{limit:.3g}" for limit in limits))


def masses(
    limits: pd.DataFrame,
    companions: pd.DataFrame | None,
    are_jupiters: bool,
    completeness: float,
    figure: Figure,
) -> None:
    figure.set_size_inches(6.4, 4.4)
    axes, rows = figure.subplots(), limits.sort_values("separation_au")
    label = f"{100 * completeness:g}% completeness"
    axes.plot(rows["separation_au"], rows["mass"], "o-", color=DIRECT, ms=4, label=label)
    ends = rows["mass_low"], rows["mass_high"]
    axes.fill_between(rows["separation_au"], *ends, color=DIRECT, alpha=0.25, linewidth=0)
    if companions is not None and companions["mass"].notna().any():
        places = companions["separation_au"], companions["mass"]
        axes.plot(*places, "*", color=ALERT, ms=12, label="companion")
    unit = "Jupiter's" if are_jupiters else "the isochrone's unit"
    axes.set(xlabel="projected separation (au)", ylabel=f"mass ({unit})")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.legend()
