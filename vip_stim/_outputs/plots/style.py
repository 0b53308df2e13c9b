"""Colours and labels that the figures share."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

DIRECT, OPPOSITE, ALERT = "#1f6fb4", "#8c8c8c", "#d6452c"


def separation_axis(axes: Axes, plsc: float | None) -> None:
    axes.set_xlabel("separation (px)")
    if plsc is not None:
        top = axes.secondary_xaxis(
            "top", functions=(partial(np.multiply, plsc), partial(np.multiply, 1 / plsc))
        )
        top.set_xlabel("separation (arcsec)")
