"""The panels of a disk's figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.geometry import Array, separations
from .._io.figures import SkyAxes, as_plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNEE = 0.1  # of the peak: the stretch is linear below this, or below five errors if that is less


class Panels(NamedTuple):
    region: Array
    lit: Array  # where the disk is, which sets the scale and the part that is shown
    error: float  # of a typical pixel
    parameters: Mapping[str, Any]

    def light(self, axes: "Axes", image: Array, title: str, like: Array | None = None) -> None:
        """On the scale of the image, or of one `like` it."""
        lit = (image if like is None else like)[self.lit if self.lit.any() else self.region]
        top = max(np.quantile(lit, 0.995), 5 * self.error) or 1.0
        knee = float(np.clip(5 * self.error, top / 100, _KNEE * top))
        unit = self.parameters.get("inputs", {}).get("unit") or "the cube's units"
        self.show(axes, image, title, "inferno", (-knee / 2, knee, top), f"brightness ({unit})")

    def show(
        self,
        axes: "Axes",
        image: Array,
        title: str,
        colours: str,
        scale: tuple[float, float, float],
        unit: str,
    ) -> SkyAxes:
        """With an arcsinh stretch, which shows faint wings beside a bright ridge. The `scale` is
        its lowest value, its knee and its highest value."""
        from matplotlib import colormaps, colors, ticker

        sky, (low, knee, top) = SkyAxes(image.shape, self.parameters["plsc"]), scale
        shown = axes.imshow(
            np.where(self.region, image, np.nan),
            colormaps[colours].with_extremes(bad="0.7"),
            colors.AsinhNorm(knee, low, top),
            origin="lower",
            extent=sky.extent,
            interpolation="nearest",
        )
        ticks = [float(f"{top / 1.3 / 3**n:.1g}") for n in range(4) if top / 3**n > knee / 2]
        ticks += [0, *(-tick for tick in ticks if -tick >= low)]
        bar: dict[str, Any] = {"ticks": ticks, "format": ticker.FormatStrFormatter("%g")}
        colorbar = axes.figure.colorbar(shown, ax=axes, shrink=0.8, **bar)
        colorbar.minorticks_off()
        as_plain_text(colorbar.ax.yaxis.label, unit)
        axes.autoscale(False)
        (ny, nx), reach = image.shape, 1.5 * separations(image.shape)[self.lit].max(initial=0)
        axes.plot(*sky.at(nx // 2, ny // 2), "k+", markersize=6)
        if 0 < reach < min(ny, nx) / 2:  # a small disk in a wide field
            first, last = (sky.at(nx // 2 + way, ny // 2 + way) for way in (-reach, reach))
            axes.set(xlim=(first[0], last[0]), ylim=(first[1], last[1]))
        axes.set(title=title, xlabel=sky.labels[0], ylabel=sky.labels[1])
        axes.grid(False)
        return sky
