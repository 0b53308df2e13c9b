"""Data to learn and test with: a simulator, and a real sequence of β Pictoris."""

from ._betapic import load_betapic
from ._dataset import ADISequence
from ._simulate import simulate_adi

__all__ = ["ADISequence", "load_betapic", "simulate_adi"]
