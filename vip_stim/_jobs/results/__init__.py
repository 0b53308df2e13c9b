"""What the whole jobs return. Each result names its own figure, summary and files."""

from .base import Plottable, Result
from .completeness import CompletenessResult
from .detection import DetectionResult
from .measurement import MeasurementResult
from .roc import ROCResult

__all__ = [
    "CompletenessResult",
    "DetectionResult",
    "MeasurementResult",
    "Plottable",
    "ROCResult",
    "Result",
]
