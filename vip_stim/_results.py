"""What the results of whole jobs share: handing over to the plots and the files."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable:
    _kind: ClassVar[str]  # names its drawing, its summary and its files

    def plot(self) -> "Figure":
        """Draw the result in a new pyplot figure, and return that."""
        from ._plots import new_figure

        return new_figure(self._kind, self)


class Result(Plottable):
    parameters: dict[str, Any]

    def write(self, folder: str | PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the result's files in a folder, all or none, and return their paths.

        Files of the same names are kept, with a `FileExistsError`, unless `overwrite` is true.
        """
        from ._io.writers import write

        return write(self._kind, self, Path(folder).expanduser(), overwrite)

    def _announce(self, plot: bool, verbose: bool) -> None:
        if verbose:
            from ._report import SUMMARIES

            SUMMARIES[self._kind](self)
        if plot:
            from ._plots import show

            show(self._kind, self)
