"""ROC curves and detection limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..summaries import rule
from .style import ALERT, DIRECT, separation_axis


def roc(
    figure: Figure, curves: pd.DataFrame, labels: Mapping[str, str], settings: Mapping[str, Any]
) -> None:
    figure.set_size_inches(10, 4.2)
    by_count, by_trials = figure.subplots(1, 2, sharey=True)
    for name, curve in curves.groupby("method", sort=False):
        at_zero = curve["tpr"][curve["mean_fp"] == 0].iloc[-1]
        text = f"{labels[name]}: {at_zero:.0%} with no false positive"
        for axes, column, end in ((by_count, "mean_fp", 1e4), (by_trials, "any_fp", 1)):
            x = np.append(curve[column], end)
            y, low, high = (
                np.append(curve[c], curve[c].iloc[-1]) for c in ("tpr", "tpr_low", "tpr_high")
            )
            (line,) = axes.step(x, y, where="post", label=text)
            axes.fill_between(
                x, low, high, step="post", color=line.get_color(), alpha=0.15, linewidth=0
            )
    by_count.set_xscale("symlog", linthresh=1)
    by_count.set_xticks([0, 0.5, 1, 10, 100], ["0", "0.5", "1", "10", "100"])
    by_count.set(xlim=(-0.03, 100), ylim=(-0.02, 1.02), xlabel="mean number of false positives")
    by_count.set_ylabel("true-positive rate, with 95% interval")
    by_trials.set(xlim=(-0.02, 1.01), xlabel="fraction of trials with a false positive")
    figure.legend(
        *by_trials.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )

    quantity = "flux" if settings["starphot"] is None else "contrast"
    figure.suptitle(
        f"{settings['n_injections']} companions at {_span(settings['rad_dists'])} px, "
        f"{quantity} {_span(settings['flevel'])}"
    )


def completeness(
    figure: Figure, limits: pd.DataFrame, name: str, settings: Mapping[str, Any]
) -> None:
    figure.set_size_inches(7, 4.5)
    axes, table = figure.subplots(), limits.sort_values("separation")
    column = "contrast" if "contrast" in table else "flevel"
    x, y, low, high = (
        table[c].to_numpy() for c in ("separation", column, f"{column}_low", f"{column}_high")
    )
    axes.plot(x, y, "o-", color=DIRECT, label="limit, with 95% interval")
    axes.set_yscale("log")
    shown = np.concatenate([y, low, high])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    bottom, top = (shown.min() / 1.5, shown.max() * 2) if shown.size else (1, 10)
    is_open = (low == 0) | np.isinf(high)
    low, high = np.maximum(low, bottom), np.minimum(high, top)
    axes.vlines(x[~is_open], low[~is_open], high[~is_open], DIRECT)
    if is_open.any():
        axes.vlines(
            x[is_open], low[is_open], high[is_open], DIRECT, "dotted", label="open interval"
        )
    missed = x[~table["reached"]]
    if missed.size:
        axes.plot(
            missed, np.full(missed.size, top / 1.2), "x", color=ALERT, label="no flux reaches it"
        )
    axes.set_ylim(bottom, top)
    axes.set_ylabel(
        "contrast" if column == "contrast" else "flux in a one-FWHM aperture (the cube's units)"
    )
    separation_axis(axes, settings["plsc"])
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.suptitle(
        f"{100 * settings['completeness']:g}% completeness, {name}, {rule(settings['fap'])}"
    )


def _span(limits: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{limit:.3g}" for limit in limits))
