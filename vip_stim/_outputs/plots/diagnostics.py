"""The paper's diagnostic figures."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .style import ALERT, DIRECT, OPPOSITE

_LAWS = {"norm": "Gaussian", "laplace": "Laplace"}


def qq(figure: Figure, table: pd.DataFrame, name: str) -> None:
    figure.set_size_inches(9, 4.2)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (dist, rows) in zip(panels, table.groupby("dist", sort=False), strict=True):
        axes.plot(
            rows["theoretical"], rows["observed"], ".", color=DIRECT, markersize=3, rasterized=True
        )
        axes.plot(rows["theoretical"], rows["fitted"], color=ALERT, linewidth=1)
        axes.set(
            title=f"{_LAWS[dist]}: R² = {rows['r2'].iloc[0]:.4f}",
            xlabel=f"standard {_LAWS[dist]} quantile",
        )
    panels[0].set_ylabel("opposite-angles frame (the cube's units)")


def ccdf(figure: Figure, table: pd.DataFrame, name: str) -> None:
    figure.set_size_inches(6.5, 4.2)
    axes = figure.subplots()
    for column, colour in (("direct", DIRECT), ("opposite", OPPOSITE)):
        above, text = table[column].where(table[column] > 0), f"{column} angles"
        axes.step(table["level"], above, where="post", color=colour, label=text)
    axes.set(yscale="log", xlabel=f"level in the {name} map", ylabel="fraction of pixels above")
    axes.legend()


def correlation(figure: Figure, table: pd.DataFrame, name: str) -> None:
    figure.set_size_inches(6.5, 4.2)
    axes = figure.subplots()
    axes.plot(table["ncomp"], table["correlation_length"], "o-", color=DIRECT)
    axes.set(xlabel="principal components", ylabel="correlation length (frames)", ylim=(0, None))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def detectability(figure: Figure, table: pd.DataFrame, name: str) -> None:
    figure.set_size_inches(6.5, 4.2)
    axes = figure.subplots()
    for column, style, colour, text in (
        ("source", "^-", DIRECT, "at the source"),
        ("highest_other", "o-", "black", "highest other peak"),
        ("opposite_max", "s-", OPPOSITE, "opposite-angles maximum"),
    ):
        axes.plot(table["ncomp"], table[column], style, color=colour, markersize=4, label=text)
    axes.set(xlabel="principal components", ylabel=name, ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
