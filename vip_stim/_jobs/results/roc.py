"""The result of an ROC experiment."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._maps.methods import label
from ..._outputs import files, summaries
from ..._outputs.atomic import Writer
from ..._outputs.tables import write_csv
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ROCResult(Result):
    """What `roc_stim` measured.

    ``write`` saves roc_curves.csv, roc_injections.csv, roc.json and roc.png.

    Attributes
    ----------
    curves : DataFrame
        For each ``method`` and each ``threshold`` at which its curves turn: the true-positive
        rate ``tpr``, the mean number of false positives ``mean_fp``, and ``any_fp``, the
        fraction of trials with one or more. The two fractions have 95% intervals, in ``_low``
        and ``_high`` columns.
    injections : DataFrame
        For each ``trial`` and ``method``: the companion's ``x``, ``y``, ``separation``,
        ``theta`` and ``flevel``, the map's ``value`` on it, and the map's ``highest_false``
        value elsewhere.
    tpr_at_zero_fp : dict
        By method, the true-positive rate at the lowest threshold that no trial's false
        positives exceed.
    parameters : dict
        The settings, with a ``seed`` that repeats the run.
    """

    _files = ("roc_curves.csv", "roc_injections.csv", "roc.json", "roc.png")

    curves: pd.DataFrame
    injections: pd.DataFrame
    tpr_at_zero_fp: dict[str, float]
    parameters: dict[str, Any]

    def _draw(self, figure: "Figure") -> None:
        from ..._outputs.plots.curves import roc

        roc(
            figure,
            self.curves,
            {name: label(name) for name in self.tpr_at_zero_fp},
            self.parameters,
        )

    def _summary(self) -> str:
        return summaries.roc(self.curves, self.parameters)

    def _writers(self) -> list[Writer]:
        tables = (partial(write_csv, table) for table in (self.curves, self.injections))
        return [*tables, partial(files.write_json, self.parameters)]

    def __repr__(self) -> str:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in self.tpr_at_zero_fp.items())
        return f"ROCResult({self.parameters['n_injections']} injections; at zero FP: {rates})"
