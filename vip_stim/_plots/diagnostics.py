"""The paper's diagnostic figures."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .style import ALERT, DIRECT, OPPOSITE, label

if TYPE_CHECKING:
    from ..diagnostics import Diagnostic

_LAWS = {"norm": "Gaussian", "laplace": "Laplace"}


def qq_panels(result: "Diagnostic", figure: Figure) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (dist, rows) in zip(panels, result.table.groupby("dist", sort=False), strict=True):
        axes.plot(
            rows["theoretical"], rows["observed"], ".", color=DIRECT, markersize=3, rasterized=True
        )
        axes.plot(rows["theoretical"], rows["fitted"], color=ALERT, linewidth=1)
        axes.set(
            title=f"{_LAWS[dist]}: R² = {rows['r2'].iloc[0]:.4f}",
            xlabel=f"standard {_LAWS[dist]} quantile",
        )
    panels[0].set_ylabel("opposite-angles frame (the cube's units)")


def ccdfs(result: "Diagnostic", figure: Figure) -> None:
    axes, table = figure.subplots(), result.table
    for column, colour, text in (
        ("direct", DIRECT, "direct"),
        ("opposite", OPPOSITE, "opposite angles"),
    ):
        axes.step(
            table["level"],
            table[column].where(table[column] > 0),
            where="post",
            color=colour,
            label=text,
        )
    axes.set(
        yscale="log",
        xlabel=f"level in the {label(result.method)} map",
        ylabel="fraction of pixels above",
    )
    axes.legend()


def correlation(result: "Diagnostic", figure: Figure) -> None:
    axes, table = figure.subplots(), result.table
    axes.plot(table["ncomp"], table["correlation_length"], "o-", color=DIRECT)
    axes.set(xlabel="principal components", ylabel="correlation length (frames)", ylim=(0, None))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def detectability(result: "Diagnostic", figure: Figure) -> None:
    axes, table = figure.subplots(), result.table
    for column, style, colour, text in (
        ("source", "^-", DIRECT, "at the source"),
        ("highest_other", "o-", "black", "highest other peak"),
        ("opposite_max", "s-", OPPOSITE, "opposite-angles maximum"),
    ):
        axes.plot(table["ncomp"], table[column], style, color=colour, markersize=4, label=text)
    axes.set(xlabel="principal components", ylabel=label(result.method), ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
