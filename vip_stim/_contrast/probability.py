"""The chance that a companion of each mass and semi-major axis would have been detected."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._kernels.kepler import MOST_ECCENTRIC, in_plane
from .._photometry.masses import Isochrone

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The same for every star, so that a survey's can be added: Jupiter masses, and au.
MASSES, AXES = np.geomspace(0.1, 100, 61), np.geomspace(0.1, 10_000, 101)
_ORBITS = 2**12  # of a Sobol sequence, with which a probability is good to 0.003


def detection_probability(
    faintest: Callable[[Array], Array], isochrone: Isochrone, parsecs: float, seed: int
) -> pd.DataFrame:
    """`faintest` gives the absolute magnitude that is just detected at some x + iy in arcseconds,
    or NaN where nothing is.

    Orbits are isotropic, and uniform in time and in eccentricity up to `MOST_ECCENTRIC`.
    """
    from scipy.stats import qmc

    time, e, periastron, cosine, node = qmc.Sobol(5, seed=seed).random(_ORBITS).T
    flat = in_plane(2 * np.pi * time, MOST_ECCENTRIC * e) * np.exp(2j * np.pi * periastron)
    seen = (flat.real + 1j * cosine * flat.imag) * np.exp(2j * np.pi * node)
    limits = np.sort(np.nan_to_num(faintest(AXES[:, None] * seen / parsecs), nan=-np.inf), axis=1)
    # What is lighter than the isochrone counts as unseen, and what is heavier as its heaviest.
    magnitudes = np.interp(np.log(MASSES), np.log(isochrone.masses), isochrone.magnitudes, np.inf)
    shares = 1 - np.array([np.searchsorted(row, magnitudes, "right") for row in limits]) / _ORBITS
    columns = {"mass": np.tile(MASSES, len(AXES)), "sma_au": np.repeat(AXES, len(MASSES))}
    return pd.DataFrame({**columns, "probability": shares.ravel()})


def draw_probability(table: pd.DataFrame, stars: int, figure: "Figure") -> None:
    """The mean over so many `stars`, where it is above 0."""
    figure.set_size_inches(6.8, 4.8)
    axes, grid = figure.subplots(), table.pivot_table("probability", "mass", "sma_au")
    arrays = grid.columns, grid.index, 100 * grid.to_numpy()
    filled = axes.contourf(*arrays, np.arange(0, 101, 10), cmap="Blues")
    axes.set(xscale="log", yscale="log", xlabel="semi-major axis (au)", ylabel="mass (Jupiter's)")
    if len(seen := table[table["probability"] > 0.01]):
        lightest, nearest = seen[["mass", "sma_au"]].min()
        axes.set(xlim=(nearest / 2, 1.5 * seen["sma_au"].max()), ylim=(lightest / 2, MASSES[-1]))
        levels = [level for level in (10, 50, 90) if level < arrays[2].max()]
        axes.clabel(axes.contour(*arrays, levels, colors="k", linewidths=0.8), fmt="%d%%")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    label = "detection probability (%)" + f", mean of {stars} stars" * (stars > 1)
    figure.colorbar(filled, label=label)
