"""The figure of a detection."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle

from ..._base.geometry import separations
from ..._base.types import Array
from ..summaries import rule
from .style import ALERT, DIRECT, OPPOSITE, separation_axis

_MOST_LABELS = 20
_RANGE = 3  # thresholds


class Images(NamedTuple):
    direct: Array
    opposite: Array
    frame: Array
    region: Array


def draw(
    figure: Figure,
    images: Images,
    found: pd.DataFrame,
    threshold: float,
    name: str,
    settings: Mapping[str, Any],
) -> None:
    figure.set_size_inches(12, 7)
    layout: Any = [["frame", "direct", "opposite"], ["profile"] * 3]
    axes = figure.subplot_mosaic(layout, height_ratios=(1.35, 1))
    region = images.region
    maps = {"direct": images.direct, "opposite": images.opposite}

    reach = np.percentile(np.abs(images.frame[region]), 99.7) if region.any() else 1
    shown = _image(axes["frame"], images.frame, region, "processed frame", "RdBu_r", -reach, reach)
    figure.colorbar(shown, ax=axes["frame"], label="flux (the cube's units)", shrink=0.85)
    axes["frame"].set_ylabel("y (px)")

    both = np.concatenate([image[region] for image in maps.values()])
    # A bright source may saturate the scale, so that those near the threshold still show.
    low = np.percentile(both, 5)
    high = np.clip(both.max(), min(threshold, 2 * both.max()), _RANGE * threshold)
    for (key, image), title in zip(maps.items(), (f"{name} map", "opposite angles"), strict=True):
        shown = _image(axes[key], image, region, title, "magma", low, high)
    extend = "max" if both.max() > high else "neither"
    figure.colorbar(shown, ax=[axes[key] for key in maps], label=name, shrink=0.85, extend=extend)

    radius = 1.3 * settings["fwhm"]
    for number, row in enumerate(found.itertuples(), 1):
        x, y, style = row.x, row.y, ":" if getattr(row, "extended", False) else "-"
        for key, colour in (("frame", "black"), ("direct", "white")):
            axes[key].add_patch(Circle((x, y), radius, fill=False, color=colour, lw=1.2, ls=style))
            if number <= _MOST_LABELS:
                axes[key].annotate(str(number), (x + 0.8 * radius, y + 0.8 * radius), color=colour)
    _profile(axes["profile"], images, found, threshold, name, settings)


def _image(
    axes: Axes, image: Array, region: Array, title: str, colours: str, low: float, high: float
) -> AxesImage:
    palette = colormaps[colours].with_extremes(bad="0.7")
    shown = axes.imshow(np.where(region, image, np.nan), palette, origin="lower")
    shown.set(clim=(low, high), interpolation="nearest")
    axes.plot(image.shape[1] // 2, image.shape[0] // 2, "k+", markersize=6)
    axes.set(title=title, xlabel="x (px)")
    axes.grid(False)
    axes.autoscale(False)
    return shown


def _profile(
    axes: Axes,
    images: Images,
    found: pd.DataFrame,
    threshold: float,
    name: str,
    settings: Mapping[str, Any],
) -> None:
    region = images.region
    radius = separations(region.shape)[region]
    dots: dict[str, Any] = {"s": 5, "linewidths": 0, "rasterized": True}
    axes.scatter(radius, images.opposite[region], color=OPPOSITE, label="opposite angles", **dots)
    axes.scatter(
        radius, images.direct[region], color=DIRECT, alpha=0.6, label=f"{name} map", **dots
    )
    text = f"threshold {threshold:.3g}, {rule(settings['fap'])}"
    axes.axhline(threshold, color=ALERT, linestyle="--", label=text)
    extended = np.array(found.get("extended", [False] * len(found)), bool)
    for rows, marker, text in (
        (found[~extended], "o", "candidates"),
        (found[extended], "s", "extended (dotted)"),
    ):
        if len(rows):
            axes.scatter(
                rows["separation"],
                rows["value"],
                90,
                "none",
                marker=marker,
                edgecolors=ALERT,
                label=text,
            )
    for number, place in enumerate(found[["separation", "value"]].to_numpy()[:_MOST_LABELS], 1):
        axes.annotate(str(number), place, xytext=(8, -3), textcoords="offset points", color=ALERT)
    if images.direct[region].max() > 2 * _RANGE * threshold > 0:
        knee = 10 ** np.ceil(np.log10(threshold))
        axes.set_yscale("symlog", linthresh=knee)
        ticks = knee * np.array([0, 0.5, 1, 3, 10, 30, 100, 1e3, 1e4])
        axes.set_yticks(ticks[ticks < images.direct[region].max()])
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel(name)
    axes.set_xlim(left=0)
    axes.margins(y=0.08)
    separation_axis(axes, settings["plsc"])
    handles, texts = axes.get_legend_handles_labels()
    legend = axes.figure.legend(handles, texts, loc="outside lower center", ncols=5, frameon=False)
    for handle in legend.legend_handles[:2]:
        handle.set(sizes=[25])  # type: ignore[union-attr]
