"""Importing VIP, and a fault that several of its functions share."""

import importlib
import warnings
from functools import cache
from types import ModuleType

import numpy as np

from .._base.types import Array


@cache
def load(name: str) -> ModuleType:
    """Import a VIP subpackage on first use, since that takes seconds."""
    # VIP installs process-wide filters as it loads, one of which silences astropy.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module(f"vip_hci.{name}")


def off_the_diagonals(angles: Array) -> Array:
    """Nudge odd multiples of 45°, at two of which ``vip-fft`` turns a frame 90° wrong."""
    return np.where(np.abs(angles % 90 - 45) < 1e-9, angles + 1e-8, angles)
