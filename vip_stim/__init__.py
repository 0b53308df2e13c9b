"""STIM detection maps for VIP: fast, with thresholds whose false-alarm rate is known."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__
from ._warnings import AngleWarning, CalibrationWarning, StimWarning

if TYPE_CHECKING:
    from . import datasets, diagnostics, noise
    from ._adapters.derotation import derotate
    from ._adapters.injection import Injection, inject_companions
    from ._adapters.snr import snr_map
    from ._adapters.subtraction import residual_cube
    from ._completeness import CompletenessResult, completeness_stim
    from ._detect import DetectionResult, stim_detect
    from ._roc import ROCResult, roc_stim
    from ._stim import inverse_stim_map, normalized_stim_map, stim_map
    from ._threshold import ThresholdResult, stim_threshold
    from ._whitened import whitened_stim_map

__all__ = [
    "AngleWarning",
    "CalibrationWarning",
    "CompletenessResult",
    "DetectionResult",
    "Injection",
    "ROCResult",
    "StimWarning",
    "ThresholdResult",
    "__version__",
    "completeness_stim",
    "datasets",
    "derotate",
    "diagnostics",
    "inject_companions",
    "inverse_stim_map",
    "noise",
    "normalized_stim_map",
    "residual_cube",
    "roc_stim",
    "snr_map",
    "stim_detect",
    "stim_map",
    "stim_threshold",
    "whitened_stim_map",
]

# Names load on first use, so that `vip-stim --help` does not wait for SciPy and pandas.
_SUBMODULES = ("datasets", "diagnostics", "noise")
_HOMES = {
    "_adapters.derotation": ("derotate",),
    "_adapters.injection": ("Injection", "inject_companions"),
    "_adapters.snr": ("snr_map",),
    "_adapters.subtraction": ("residual_cube",),
    "_completeness": ("CompletenessResult", "completeness_stim"),
    "_detect": ("DetectionResult", "stim_detect"),
    "_roc": ("ROCResult", "roc_stim"),
    "_stim": ("inverse_stim_map", "normalized_stim_map", "stim_map"),
    "_threshold": ("ThresholdResult", "stim_threshold"),
    "_whitened": ("whitened_stim_map",),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
