"""Several epochs of one star: which sources move with it, and what the nights show together."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.geometry import Array
from .._base.types import Seed
from .._detection.result import DetectionResult
from .._io.astrometry import COLUMNS
from .._prepare import values
from .epoch import EpochLike, read_epochs
from .maps import searched
from .motion import YEAR, Star
from .published import RANGES, Followed, is_table, joined, read_tables
from .result import KINDS, EpochsResult

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

_OBJECTS = {
    "object": int,
    "kind": str,
    **dict.fromkeys(["value", "fap", "separation_arcsec", "position_angle"], float),
    "n_seen": int,
    **dict.fromkeys(["chi2_orbit", "chi2_background", *RANGES], float),
    "stacked": bool,
    "ambiguous": bool,
}
_POSITIONS = {
    "object": int,
    **dict.fromkeys(["epoch", *COLUMNS, "value"], float),
    "status": str,
}


def combine_epochs(
    epochs: Sequence[EpochLike | pd.DataFrame],
    star: "SkyCoord",
    star_mass: ArrayLike,
    *,
    fap: float = 0.01,
    seed: Seed = None,
    same_star: bool = False,
) -> EpochsResult:
    """Tell companions from background stars, and find sources too faint for any one epoch.

    Each epoch's sources are followed through the others, and their motion is compared with a
    bound orbit's and a distant star's. The maps are then added along all such tracks.

    Parameters
    ----------
    epochs : sequence
        In any order. Each is an `Observation` with ``plsc`` and ``epoch``; a
        folder with a saved whitened detection, and perhaps a measurement; a `DetectionResult`;
        or a (`DetectionResult`, `MeasurementResult`) pair. Results need a plate scale, and an MJD
        as ``parameters["epoch"]`` or in the ``inputs`` that they were written with. North must be
        up and East left. Scale, size, FWHM, depth, unit and filter may differ.
        A table in orbitize!'s format, as a file or a DataFrame, stands for all its epochs.
    star : astropy.coordinates.SkyCoord
        The target, with its distance and proper motion.
    star_mass : float
        In solar masses, with any massive companion's. Orbits are tried for 20% more and less.
    fap : float
        The probability that epochs with no source give any object, over all epochs and tracks.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    same_star : bool
        The epochs are of one star, although their headers name it differently.

    Returns
    -------
    EpochsResult
    """
    fap, mass = values.probability(fap, "fap"), values.positive(star_mass, "star_mass", "solMass")
    if mass > 1000:
        raise ValueError(f"star_mass must be in solar masses, not {mass:g}")
    target, rng = Star.of(star), np.random.default_rng(seed)
    named = _named(epochs)
    published = read_tables([pair for pair in named if is_table(pair[0])])
    maps = [pair for pair in named if not is_table(pair[0])]
    earlier = {mjd for source in published for mjd in source.positions["epoch"]}
    if (count := len(maps) + len(earlier)) < 2:
        raise ValueError(f"combine_epochs needs at least two epochs, but got {count}")
    nights = read_epochs(maps, fap, same_star)
    in_maps = searched(nights, target, mass, fap, rng)
    objects, positions, cutouts = _tables(joined(in_maps.sources, published, target, mass, rng))

    mjd = np.union1d([night.mjd for night in nights], [*earlier])
    steps = int(min(50 + 36 * np.ptp(mjd) / YEAR, 2000))
    drift = target.drift(dates := np.union1d(mjd, np.linspace(mjd[0], mjd[-1], steps)))
    parameters = {
        "fap": fap,
        "star_mass": mass,
        "distance": target.distance,
        "seed": int(seed) if values.is_integer(seed) else None,
        "epochs": [night.name for night in nights],
        "tables": [name for item, name in named if is_table(item)],
        "mjd": [night.mjd for night in nights],
        "fwhm_arcsec": [night.fwhm for night in nights],
        "n_extended": sum(night.n_extended for night in nights),
        **in_maps.parameters,
    }
    track = pd.DataFrame({"epoch": dates, "ra_offset": drift.real, "dec_offset": drift.imag})
    stack = in_maps.threshold, in_maps.stacked_map
    return EpochsResult(objects, positions, *stack, cutouts, track, parameters)


def _named(given: Any) -> list[tuple[Any, str]]:
    if isinstance(given, str | PathLike | DetectionResult | pd.DataFrame) or hasattr(
        given, "detect"
    ):
        given = [given]
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"epochs must be a list of epochs, not a {type(given).__name__}")
    return [
        (item, str(item) if isinstance(item, str | PathLike) else f"epochs[{index}]")
        for index, item in enumerate(given)
    ]


def _tables(sources: list[Followed]) -> tuple[pd.DataFrame, pd.DataFrame, Array | None]:
    """The objects, their positions and their cut-outs: companions first, strongest first."""
    sources = sorted(
        sources, key=lambda one: (KINDS.index(one.row["kind"]), -np.nan_to_num(one.row["value"]))
    )
    objects = [{"object": n, **one.row} for n, one in enumerate(sources, 1)]
    positions = [
        {"object": n, **row}
        for n, one in enumerate(sources, 1)
        for row in one.positions.sort_values("epoch", kind="stable").to_dict("records")
    ]
    blank = next((np.nan * one.cutouts for one in sources if one.cutouts is not None), None)
    cutouts = [blank if one.cutouts is None else one.cutouts for one in sources]
    return (
        pd.DataFrame(objects, columns=list(_OBJECTS)).astype(_OBJECTS),
        pd.DataFrame(positions, columns=list(_POSITIONS)).astype(_POSITIONS),
        None if blank is None else np.array(cutouts),
    )
