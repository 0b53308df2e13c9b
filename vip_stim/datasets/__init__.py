"""Data to learn and test with: simulators, and real sequences of β Pictoris and κ Andromedae."""

from .._io.sequence import ADISequence
from ._real import kappa_and_files, load_betapic, load_kappa_and
from ._simulate import simulate_adi, simulate_rdi

__all__ = [
    "ADISequence",
    "kappa_and_files",
    "load_betapic",
    "load_kappa_and",
    "simulate_adi",
    "simulate_rdi",
]
