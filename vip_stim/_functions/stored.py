"""Any result, back from its files."""

from os import PathLike
from pathlib import Path
from typing import Any

from .._contrast.results import CompletenessResult, ROCResult
from .._detection.result import DetectionResult
from .._disks.model_result import DiskFit
from .._disks.result import DiskResult
from .._epochs.result import EpochsResult
from .._io.results import Result, read_one_of
from .._photometry.result import MeasurementResult
from .._prepare import values

_RESULTS: list[type[Result]] = [
    DetectionResult,
    MeasurementResult,
    DiskResult,
    DiskFit,
    ROCResult,
    CompletenessResult,
    EpochsResult,
]
_KINDS = {result._kind: result for result in _RESULTS}


def read_result(folder: str | PathLike[str], *, kind: str | None = None) -> Any:
    """Read a result that its ``write`` method, or the command, saved.

    Parameters
    ----------
    folder : path
        The folder, or any one of the result's files.
    kind : {"detect", "measure", "disk", "disk_fit", "roc", "completeness", "epochs"}, optional
        Which result, if the folder holds several.

    Returns
    -------
    DetectionResult, MeasurementResult or another result
        With the numbers and types that were written. Of an image or a cube among an
        algorithm's options, ``parameters`` has only the shape.
    """
    kinds = _KINDS if kind is None else [values.choice(kind, "kind", _KINDS)]
    return read_one_of([_KINDS[name] for name in kinds], Path(folder).expanduser())
