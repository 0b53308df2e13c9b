"""What the results of whole jobs share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from ..._outputs import plots
from ..._outputs.atomic import Writer, write_all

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
    def _writers(self) -> Sequence[Writer | None]:
        """One for each file but the figure; None for an optional file that this result lacks."""

    @classmethod
    def _record_file(cls) -> str:
        return next((name for name in cls._files if name.endswith(".json")), cls._files[0])

    def write(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        inputs: Mapping[str, Any] | None = None,
    ) -> list[Path]:
        """Save the result's files in a folder, all or none, and return their paths.

        Files of the same names are kept, with a `FileExistsError`, unless `overwrite` is true.
        `inputs` says where the data came from, as ``read_sequence(...).inputs`` does, and is
        saved as ``parameters["inputs"]``. `read_result` gives the result back.
        """
        result: Any = self
        if inputs is not None:
            if not isinstance(inputs, Mapping):
                raise TypeError(
                    f"inputs must be a dict, as a sequence's .inputs, not a {type(inputs).__name__}"
                )
            result = replace(result, parameters={**self.parameters, "inputs": dict(inputs)})
        writers = [*result._writers(), partial(plots.save, self._draw)]
        named, record = dict(zip(self._files, writers, strict=True)), self._record_file()
        others = {f.name: getattr(self, f.name) for f in fields(result) if f.name != "parameters"}
        named[record] = partial(named[record], fields=others)
        return write_all(Path(folder).expanduser(), named, overwrite)

    def _announce(self, plot: bool, verbose: bool) -> None:
        if verbose:
            print(self._summary())
        if plot:
            plots.show(self._draw)
