"""Everything that ``verbose=True`` prints."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

if TYPE_CHECKING:
    import pandas as pd

    from . import CompletenessResult, DetectionResult, ROCResult

_DELAY = 1  # seconds


class ProgressBars:
    """A bar for a loop that outlasts a second, on a terminal or in a notebook."""

    def __init__(self) -> None:
        self._depth = 0

    def __call__(self, items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
        in_notebook = "ipykernel" in sys.modules
        # A notebook cannot redraw two lines, so there only the outermost loop shows.
        shown = not self._depth if in_notebook else sys.stderr.isatty()
        self._depth += 1
        try:
            yield from tqdm(items, label, total, leave=False, delay=_DELAY, disable=not shown)
        finally:
            self._depth -= 1


def rule(fap: float | None) -> str:
    return "the paper's rule" if fap is None else f"false-alarm probability {fap:g}"


def _detection(result: "DetectionResult") -> None:
    count = len(result.candidates)
    print(
        f"{count or 'No'} candidate{'s' * (count > 1)} above the {result.method} threshold of "
        f"{result.threshold:.3g} ({rule(result.fap)})"
    )
    if result.fap is None:
        print("Half of all planet-free maps pass that rule.")
    if result.method == "slimask":
        print("For SLIMask, false-alarm probabilities are upper limits.")
    if count:
        print(_text(result.candidates, ".2f", separation_arcsec=".3f", value=".3g", fap=".1e"))
    if len(result.side_lobes):
        print(
            f"{len(result.side_lobes)} more peak(s) are taken for side lobes of a brighter source."
        )


def _roc(result: "ROCResult") -> None:
    trials = result.parameters["n_injections"]
    print(f"True-positive rate at zero false positives, over {trials} injections:")
    for name, curve in result.curves.groupby("method", sort=False):
        tpr, low, high = curve.loc[curve["mean_fp"] == 0, ["tpr", "tpr_low", "tpr_high"]].iloc[-1]
        print(f"  {name:<12} {tpr:4.0%}  (95% interval {low:.0%} to {high:.0%})")


def _completeness(result: "CompletenessResult") -> None:
    settings = result.parameters
    print(
        f"{100 * settings['completeness']:g}% completeness with {settings['method']} "
        f"({rule(settings['fap'])}), and 95% intervals:"
    )
    print(_text(result.limits, ".3g", separation=".1f", detected=".2f"))


SUMMARIES: dict[str, Callable[[Any], None]] = {
    "detection": _detection,
    "roc": _roc,
    "completeness": _completeness,
}


def _text(table: "pd.DataFrame", default: str, **formats: str) -> str:
    numeric = table.select_dtypes("number")
    formatters = {name: f"{{:{formats.get(name, default)}}}".format for name in numeric}
    return table.to_string(index=False, formatters=formatters)
