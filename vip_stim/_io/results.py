"""What the results of whole jobs share. Matplotlib loads on first use, and needs no display."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._base.messages import ignoring
from .._prepare import values
from .atomic import Writer, write_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DIRECT, OPPOSITE, ALERT = "#1f6fb4", "#8c8c8c", "#d6452c"
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf", "svg")


def separation_axis(axes: "Axes", plsc: float | None) -> None:
    axes.set_xlabel("separation (px)")
    if plsc is not None:
        top = axes.secondary_xaxis(
            "top", functions=(partial(np.multiply, plsc), partial(np.multiply, 1 / plsc))
        )
        top.set_xlabel("separation (arcsec)")


class SkyAxes(NamedTuple):
    """Where an image's pixels are drawn: at offsets from the star, if there is a plate scale."""

    shape: tuple[int, ...]
    plsc: float | None

    def at(self, x: Any, y: Any) -> tuple[Any, Any]:
        if self.plsc is None:
            return x, y
        return (self.shape[-1] // 2 - x) * self.plsc, (y - self.shape[-2] // 2) * self.plsc

    @property
    def extent(self) -> tuple[float, float, float, float]:
        x, y = self.at(np.array([0, self.shape[-1]]) - 0.5, np.array([0, self.shape[-2]]) - 0.5)
        return x[0], x[1], y[0], y[1]

    @property
    def labels(self) -> tuple[str, str]:
        return ("x (px)", "y (px)") if self.plsc is None else ("ΔRA (arcsec)", "ΔDec (arcsec)")

    def compass(self, axes: "Axes") -> None:
        """Derotation angles put North up and East to the left, as `position_angle` takes them."""
        for name, end in (("N", (0.95, 0.2)), ("E", (0.8, 0.05))):
            arrow = {"arrowstyle": "<-", "shrinkB": 0, "linewidth": 0.9}
            where: dict[str, Any] = {"xycoords": "axes fraction", "ha": "center", "va": "center"}
            axes.annotate(name, (0.95, 0.05), end, arrowprops=arrow, fontsize=9, **where)


Drawing = Callable[["Figure"], None]


def new_figure(draw: Drawing) -> "Figure":
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    draw(figure)
    return figure


def show(draw: Drawing) -> None:
    from matplotlib import pyplot

    new_figure(draw)
    with ignoring(".*non-interactive"):
        pyplot.show()


def save(draw: Drawing, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure)
    figure.savefig(path, dpi=120)


class Plottable:
    """A subclass draws on one pair of axes, or overrides `_draw` to lay out several."""

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw in a new pyplot figure, or on `ax` if there is one panel. Returns the figure."""
        if ax is None:
            return new_figure(self._draw)
        self._draw_on(ax)
        return ax.figure.figure

    def _draw(self, figure: "Figure") -> None:
        figure.set_size_inches(6.4, 4.4)
        self._draw_on(figure.subplots())

    def _draw_on(self, axes: "Axes") -> None:
        raise TypeError(
            f"the figure of a {type(self).__name__} has several panels, and takes no ax"
        )


class Result(Plottable, ABC):
    _files: ClassVar[tuple[str, ...]]  # the figure's comes last
    parameters: dict[str, Any]

    @abstractmethod
    def _summary(self) -> str: ...

    @abstractmethod
    def _writers(self) -> Sequence[Writer | None]:
        """One for each file but the figure; None for an optional file that this result lacks."""

    @classmethod
    def _record_file(cls) -> str:
        return next((name for name in cls._files if name.endswith(".json")), cls._files[0])

    @classmethod
    def _figures(cls) -> dict[str, str]:
        return {kind: str(Path(cls._files[-1]).with_suffix(f".{kind}")) for kind in FIGURE_FORMATS}

    @classmethod
    def _names(cls) -> list[str]:
        """Of every file that it may write."""
        return [*cls._files[:-1], *cls._figures().values()]

    def write(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        inputs: Mapping[str, Any] | None = None,
        figure_format: str = "png",
    ) -> list[Path]:
        """Save the result's files in a folder, all or none, and return their paths.

        Files of the same names are kept, with a `FileExistsError`, unless `overwrite` is true.
        `inputs` says where the data came from, as ``read_sequence(...).inputs`` does, and is
        saved as ``parameters["inputs"]``. `figure_format` is "png", "pdf" or "svg".
        `read_result` gives the result back.
        """
        return write_all(Path(folder).expanduser(), self._named(inputs, figure_format), overwrite)

    def _named(self, inputs: Any, figure_format: str) -> dict[str, Writer | None]:
        figure = self._figures()[values.choice(figure_format, "figure_format", FIGURE_FORMATS)]
        result: Any = self
        if inputs is not None:
            if not isinstance(inputs, Mapping):
                raise TypeError(
                    f"inputs must be a dict, as a sequence's .inputs, not a {type(inputs).__name__}"
                )
            result = replace(result, parameters={**self.parameters, "inputs": dict(inputs)})
        named: dict[str, Any] = dict.fromkeys(self._names())
        record = self._record_file()
        named |= zip(self._files[:-1], result._writers(), strict=True)
        others = {f.name: getattr(self, f.name) for f in fields(result) if f.name != "parameters"}
        return named | {
            record: partial(named[record], fields=others),
            figure: partial(save, self._draw),
        }

    def _announce(self, plot: bool, verbose: bool) -> None:
        if verbose:
            print(self._summary())
        if plot:
            show(self._draw)


def rule(fap: float | None) -> str:
    return "the paper's rule" if fap is None else f"false-alarm probability {fap:g}"


def aperture_correction_note(settings: Mapping[str, Any]) -> str:
    share, doubt = settings["encircled_energy"]
    basis = "the template, continued by diffraction rings"
    if settings["psf_template"] != "given":
        basis = "a plain diffraction pattern; a real PSF's wings hold more, so give psf_template"
    return (
        f"flux_jy is a total flux. It takes {share:.0%} of the light to be within one FWHM, "
        f"±{doubt:.0%} of that, from {basis}."
    )


def table_text(table: pd.DataFrame, default: str, index: bool = False, **formats: str) -> str:
    numeric = table.select_dtypes("number")
    formatters = {name: f"{{:{formats.get(name, default)}}}".format for name in numeric}
    return table.to_string(index=index, formatters=formatters)
