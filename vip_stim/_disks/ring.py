"""The default model of a disk: a thin, inclined ring that scatters light forward."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from .._base.geometry import SIGMA_PER_FWHM, Array, Shape, places

_AROUND = 1080  # samples of the ring's circle
# And of its width, in deviations. They are staggered, so that a wide ring shows no stripes.
_ACROSS = np.linspace(-3, 3, 41)[:, None] + 0.15 * (np.arange(_AROUND) * 0.618 % 1 - 0.5)


def ring(
    shape: Shape,
    radius: float,
    width: float,
    inclination: float,
    position_angle: float,
    asymmetry: float,
    flux: float,
) -> Array:
    """Its image before the PSF, whose sum is `flux`.

    Its density is Gaussian in radius, with a FWHM of `width` pixels. `position_angle` is that of
    the major axis, in degrees east of north. The phase function is Henyey and Greenstein's (1941,
    ApJ 93, 70) with g = `asymmetry`, and the near side lies 90° east of `position_angle`.
    """
    radii = np.abs(radius + SIGMA_PER_FWHM * width * _ACROSS)
    turns, tilt = 2 * np.pi * np.arange(_AROUND) / _AROUND, np.deg2rad(inclination)
    g = np.clip(asymmetry, -0.99, 0.99)
    phase = (1 + g**2 - 2 * g * np.sin(tilt) * np.sin(turns)) ** -1.5
    light = np.exp(-(_ACROSS**2) / 2) * radii * phase
    where = radii * (np.cos(turns) + 1j * np.sin(turns) * np.cos(tilt))
    where = (where * 1j * np.exp(1j * np.deg2rad(position_angle))).ravel()
    return flux * _deposited(where, light.ravel() / light.sum(), shape)


def _deposited(where: Array, light: Array, shape: Shape) -> Array:
    """Each sample's light shared among its four pixels, so that an edge-on ring is drawn too."""
    x, y = where.real + shape[1] // 2, where.imag + shape[0] // 2
    image = np.zeros(shape[0] * shape[1])
    for row, column in product((np.floor(y), np.floor(y) + 1), (np.floor(x), np.floor(x) + 1)):
        share = light * (1 - np.abs(y - row)) * (1 - np.abs(x - column))
        kept = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
        pixels = (row * shape[1] + column).astype(int)
        image += np.bincount(pixels[kept], share[kept], image.size)
    return image.reshape(shape)


def first_guesses(heights: Array, fwhm: float) -> Iterator[dict[str, float]]:
    """Rings of unit flux, from the second moments of a map of emission about the star."""
    grid, weights = places(heights.shape), heights.clip(0) / heights.clip(0).sum()
    size, elongation = np.sum(weights * np.abs(grid) ** 2), np.sum(weights * grid**2)
    major, minor = np.sqrt(size + abs(elongation)), np.sqrt(size - abs(elongation))
    inclination = np.clip(np.rad2deg(np.arccos(minor / major)), 20, 80)
    for radius, tilt in product((0.7 * major, major), (inclination, (inclination + 90) / 2)):
        yield {
            "radius": radius,
            "width": max(radius / 4, fwhm),
            "inclination": tilt,
            "position_angle": np.angle(elongation, deg=True) / 2 - 90,
            "asymmetry": 0.0,
            "flux": 1.0,
        }


def conventional(values: Mapping[str, float]) -> dict[str, float]:
    """The same ring with an inclination up to 90°, and an asymmetry of 0 or more."""
    tilt, g = np.deg2rad(values["inclination"]), values["asymmetry"]
    is_turned = g * np.sin(tilt) * np.cos(tilt) < 0
    return {
        **{name: abs(value) for name, value in values.items()},
        "inclination": float(np.rad2deg(np.arccos(abs(np.cos(tilt))))),
        "position_angle": (values["position_angle"] + 180 * is_turned) % 360,
        "flux": values["flux"],
    }
