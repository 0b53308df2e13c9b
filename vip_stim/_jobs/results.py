"""What the results of whole jobs share. Each names its own figure, summary and files."""

from abc import ABC, abstractmethod
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from .._outputs import plots
from .._outputs.atomic import Writer, write_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable(ABC):
    @abstractmethod
    def _draw(self, figure: "Figure") -> None: ...

    def plot(self) -> "Figure":
        """Draw the result in a new pyplot figure, and return that."""
        return plots.new_figure(self._draw)


class Result(Plottable):
    _files: ClassVar[tuple[str, ...]]  # the figure's comes last
    parameters: dict[str, Any]

    @abstractmethod
    def _summary(self) -> str: ...

    @abstractmethod
    def _writers(self) -> list[Writer]:
        """One for each file but the figure."""

    def write(self, folder: str | PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the result's files in a folder, all or none, and return their paths.

        Files of the same names are kept, with a `FileExistsError`, unless `overwrite` is true.
        """
        writers: list[Writer] = [*self._writers(), partial(plots.save, self._draw)]
        named = dict(zip(self._files, writers, strict=True))
        return write_all(Path(folder).expanduser(), named, overwrite)

    def _announce(self, plot: bool, verbose: bool) -> None:
        if verbose:
            print(self._summary())
        if plot:
            plots.show(self._draw)
