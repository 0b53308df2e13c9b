"""What the simulator and the loaders return. Pickled sequences name this module."""

from .._jobs.sequence import ADISequence

__all__ = ["ADISequence"]
