"""Published positions as further epochs: a table's objects, joined to the maps' if they fit."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._detection.result import DetectionResult
from .._io.astrometry import COLUMNS, read_astrometry
from .._io.files import kind_of
from .._photometry.result import MeasurementResult
from .motion import YEAR, Background, Orbits, Star
from .verdict import ODDS, Positions, Verdict, judged

SEEN = ["measured", "listed", "map", "published"]
RANGES = [f"{name}_{end}" for name in ("sma", "ecc", "inc") for end in ("low", "high")]
_OF_A_NIGHT = {*DetectionResult._names(), *MeasurementResult._names()} - {"orbitize.csv"}
_CALIBRATION = 0.003  # of the separation: how far two instruments' scales and Norths differ


class Followed(NamedTuple):
    """A source's row of `objects`, its rows of `positions`, and any cut-outs from the maps."""

    row: dict[str, Any]
    positions: pd.DataFrame
    covariances: Array  # of the positions that were seen, with the calibrations' errors
    cutouts: Array | None


def is_table(item: object) -> bool:
    if isinstance(item, str | PathLike) and (path := Path(item).expanduser()).is_file():
        # Any file of a night's results stands for its folder, but for its table for orbitize!.
        is_result = path.name in _OF_A_NIGHT and path.with_name("stim.fits").exists()
        return not is_result and kind_of(path) == "text"
    return isinstance(item, pd.DataFrame)


def read_tables(tables: Sequence[tuple[object, str]]) -> list[Followed]:
    """A source for each object of each table."""
    sources = []
    for item, name in tables:
        given = item if isinstance(item, pd.DataFrame) else Path(str(item)).expanduser()
        for _, rows in read_astrometry(given, name).groupby("object"):
            own = rows.drop(columns="object").assign(value=np.nan, status="published")
            (x, y, dx, dy, corr), covariances = (
                own[COLUMNS].to_numpy().T,
                np.zeros((len(own), 2, 2)),
            )
            covariances += np.array([[dx**2, corr * dx * dy], [corr * dx * dy, dy**2]]).T
            covariances += (_CALIBRATION * np.hypot(x, y))[:, None, None] ** 2 * np.eye(2)
            row = {"value": np.nan, "fap": np.nan, "stacked": False, "ambiguous": False}
            sources.append(Followed(dict(row), own, covariances, None))
    return sources


def joined(
    sources: list[Followed],
    published: list[Followed],
    star: Star,
    mass: float,
    rng: np.random.Generator,
) -> list[Followed]:
    """Each published object is the source with which one motion explains it far better than two."""

    def verdict_of(*some: Followed) -> Verdict:
        seen = pd.concat([one.positions for one in some]).query("status in @SEEN")
        mjd, covariances = (
            seen["epoch"].to_numpy(),
            np.concatenate([one.covariances for one in some]),
        )
        years, places = (
            (mjd - mjd.min()) / YEAR,
            (seen["ra_offset"] + 1j * seen["dec_offset"]).to_numpy(),
        )
        motions = Orbits(years, mass, star.distance), Background(years, star.drift(mjd))
        anchor = int(np.trace(covariances, axis1=1, axis2=2).argmin())
        return judged(*motions, Positions(np.arange(len(mjd)), places, covariances), anchor, rng)

    sources = list(sources)
    for new in published:
        alone, farthest = verdict_of(new), np.hypot(*new.positions[COLUMNS[:2]].to_numpy().T).max()
        trials = [verdict_of(one, new) for one in sources]
        # A stranger would lie anywhere in a field that is twice as wide as it is far.
        field = np.log(np.pi * (2 * farthest) ** 2)
        odds = [
            t.evidence - verdict_of(one).evidence - alone.evidence + field
            for t, one in zip(trials, sources, strict=True)
        ]
        if max(odds, default=0) <= ODDS / 2:
            sources.append(with_verdict(new, alone))
            continue
        old = sources[best := int(np.argmax(odds))]
        row = old.row | {
            "ambiguous": old.row["ambiguous"] or np.sum(np.array(odds) > max(odds) - ODDS) > 1
        }
        positions = pd.concat([old.positions, new.positions], ignore_index=True)
        both = Followed(
            row, positions, np.concatenate([old.covariances, new.covariances]), old.cutouts
        )
        sources[best] = with_verdict(both, trials[best])
    return sources


def with_verdict(source: Followed, verdict: Verdict) -> Followed:
    seen = source.positions[source.positions["status"].isin(SEEN)]
    east, north = seen[COLUMNS[:2]].iloc[seen["epoch"].argmin()]
    row = {
        "kind": verdict.kind,
        "separation_arcsec": np.hypot(east, north),
        "position_angle": np.rad2deg(np.arctan2(east, north)) % 360,
        "n_seen": len(seen),
        "chi2_orbit": verdict.chi2_orbit,
        "chi2_background": verdict.chi2_background,
        **dict(zip(RANGES, verdict.elements.ravel(), strict=True)),
    }
    return source._replace(row=source.row | row)
