"""Missing samples: bridging them for a rotation, and carrying them through it."""

import numpy as np
from scipy import ndimage


def bridged(frames: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Give missing pixels the mean of their neighbours, or 0, so that they do not ring."""
    known = np.where(missing, np.float32(0), frames)
    total = ndimage.uniform_filter(known, (1, 3, 3), mode="constant")
    share = ndimage.uniform_filter((~missing).astype(np.float32), (1, 3, 3), mode="constant")
    return np.divide(total, share, out=known, where=missing & (share > 0.05))


def derotate_flags(flags: np.ndarray, angles: np.ndarray, x0: float, y0: float) -> np.ndarray:
    """Turn boolean frames by ``-angle`` about (x0, y0), taking the nearest pixel."""
    n, ny, nx = flags.shape
    radians = np.deg2rad(angles)[:, None, None]
    cos, sin = np.cos(radians), np.sin(radians)
    dy, dx = np.arange(ny)[:, None] - y0, np.arange(nx) - x0
    x = np.rint(cos * dx + (sin * dy + x0)).astype(np.intp).clip(0, nx - 1)
    y = np.rint((cos * dy + y0) - sin * dx).astype(np.intp).clip(0, ny - 1)
    return flags[np.arange(n)[:, None, None], y, x]


def mean_over_time(frames: np.ndarray) -> np.ndarray:
    """Each pixel's mean over its known samples, or 0 if it has none."""
    known = ~np.isnan(frames)
    return frames.sum(axis=0, where=known, dtype=float) / np.maximum(known.sum(axis=0), 1)
