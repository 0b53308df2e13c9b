"""Positions in a map, from a table or from pairs."""

from typing import Any

import numpy as np

from .._base.geometry import Shape
from . import values


def as_places(candidates: Any, shape: Shape, name: str = "candidates") -> list[complex]:
    """Each position as x + iy from the star. A result stands for its table."""
    table = getattr(candidates, "candidates", getattr(candidates, "companions", candidates))
    wanted = f"{name} must be a table with the columns x and y, or (x, y) pairs"
    if hasattr(table, "keys") or getattr(getattr(table, "dtype", None), "names", None):
        try:
            columns = table["x"], table["y"]
        except (KeyError, ValueError):
            raise ValueError(f"{wanted}; it lacks those columns") from None
        x, y = (values.as_floats(column, name, "pix").ravel() for column in columns)
        if len(x) != len(y):
            raise ValueError(f"{name} has {len(x)} values of x but {len(y)} of y")
    else:
        pairs = values.as_floats(table, name, "pix")
        if pairs.size and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
            raise ValueError(f"{wanted}, not of shape {pairs.shape}")
        x, y = pairs.reshape(-1, 2).T
    if not np.isfinite([x, y]).all():
        raise ValueError(f"{name} has positions that are NaN or infinite")
    return (x - shape[-1] // 2 + 1j * (y - shape[-2] // 2)).tolist()


def numbers_of(candidates: Any, count: int) -> list[int]:
    """A table's own numbers for its rows, if it has them."""
    table = getattr(candidates, "candidates", getattr(candidates, "companions", candidates))
    try:
        found = [int(number) for number in table["candidate"]]
    except (KeyError, ValueError, TypeError, IndexError):
        found = []
    return found if len(set(found)) == len(found) == count else list(range(count))
