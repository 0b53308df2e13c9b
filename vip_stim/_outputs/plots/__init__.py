"""Every figure. Matplotlib loads on first use, and saving a figure needs no display."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[["Figure"], None]


def new_figure(draw: Drawing) -> "Figure":
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    draw(figure)
    return figure


def show(draw: Drawing) -> None:
    from matplotlib import pyplot

    new_figure(draw)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        pyplot.show()


def save(draw: Drawing, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure)
    figure.savefig(path, dpi=120)
