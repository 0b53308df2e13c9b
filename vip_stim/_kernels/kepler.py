"""Kepler's equation, for the orbits of epochs and of detection probabilities."""

import numpy as np

MOST_ECCENTRIC = 0.95  # such an orbit reaches 99% of the escape speed


def in_plane(mean: np.ndarray, e: np.ndarray) -> np.ndarray:
    """x + iy in semi-major axes, with periastron on +x, from Kepler's equation M = E − e sin E."""
    mean = mean - 2 * np.pi * np.rint(mean / (2 * np.pi))
    anomaly = mean + 0.85 * e * np.sign(mean)
    for _ in range(4):  # Halley's method: enough for 10⁻⁷ at the highest eccentricity
        curve, slope = e * np.sin(anomaly), 1 - e * np.cos(anomaly)
        miss = anomaly - curve - mean
        anomaly -= miss / (slope - miss * curve / (2 * slope))
    return np.cos(anomaly) - e + 1j * (np.sqrt(1 - e**2) * np.sin(anomaly))
