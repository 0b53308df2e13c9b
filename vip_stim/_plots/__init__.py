"""Every figure. Only `new_figure` and `show` touch pyplot, so saving one needs no display."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from . import curves, detection, diagnostics

# kind: (what draws it, size in inches)
_FIGURES: dict[str, tuple[Callable[[Any, Figure], None], tuple[float, float]]] = {
    "detection": (detection.draw, (12, 7)),
    "roc": (curves.roc, (10, 4.2)),
    "completeness": (curves.completeness, (7, 4.5)),
    "qq": (diagnostics.qq_panels, (9, 4.2)),
    "ccdf": (diagnostics.ccdfs, (6.5, 4.2)),
    "correlation": (diagnostics.correlation, (6.5, 4.2)),
    "detectability": (diagnostics.detectability, (6.5, 4.2)),
}


def new_figure(kind: str, result: Any) -> Figure:
    from matplotlib import pyplot

    return _drawn(kind, result, pyplot.figure)


def show(kind: str, result: Any) -> None:
    from matplotlib import pyplot

    new_figure(kind, result)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        pyplot.show()


def save(kind: str, result: Any, path: Path) -> None:
    _drawn(kind, result, Figure).savefig(path, dpi=120)


def _drawn(kind: str, result: Any, make: Callable[..., Figure]) -> Figure:
    draw, size = _FIGURES[kind]
    figure = make(figsize=size, layout="constrained")
    draw(result, figure)
    return figure
