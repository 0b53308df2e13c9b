"""The result of a detection."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..._maps.methods import label
from ..._outputs import files, summaries
from ..._outputs.atomic import Writer
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class DetectionResult(Result):
    """What `stim_detect` found. ``write`` saves stim.fits, candidates.csv and stim.png.

    Attributes
    ----------
    candidates : DataFrame
        One row a source, strongest first: ``x`` and ``y`` in pixels counted from 0,
        ``separation`` in pixels, ``separation_arcsec`` if `plsc` was given, VIP's ``theta``
        and the ``position_angle`` east of North in degrees, the map's ``value``, ``fap``,
        the probability that a planet-free map reaches that value, and ``extended``, which is
        true where the peak is wider than a point source, as on a disk.
    side_lobes : DataFrame
        The other peaks above the threshold, which are faint enough and near enough to be the
        rings or ghosts of a brighter source, or what its removal left.
    detection_map, inverse_map : ndarray
        The map and its opposite-angles twin, 0 where they lack data.
    threshold : float
    frame : ndarray
        The processed frame: the mean of the derotated residuals.
    region : ndarray
        True at the pixels that were searched.
    method : str
    fap : float or None
        The threshold's false-alarm probability; None for the paper's rule.
    parameters : dict
        The settings that gave this result.
    """

    _files = ("stim.fits", "candidates.csv", "stim.png")

    candidates: pd.DataFrame
    side_lobes: pd.DataFrame
    detection_map: Array
    inverse_map: Array
    threshold: float
    frame: Array
    region: Array
    method: str
    fap: float | None
    parameters: dict[str, Any]

    def _draw(self, figure: "Figure") -> None:
        from ..._outputs.plots.detection import Images, draw

        images = Images(self.detection_map, self.inverse_map, self.frame, self.region)
        draw(figure, images, self.candidates, self.threshold, label(self.method), self.parameters)

    def _summary(self) -> str:
        return summaries.detection(
            self.candidates, self.side_lobes, self.threshold, self.parameters
        )

    def _writers(self) -> list[Writer]:
        images = {
            "DETECTION": self.detection_map,
            "INVERSE": self.inverse_map,
            "FRAME": self.frame,
            "REGION": self.region.astype(np.uint8),
        }
        tables = {"CANDIDATES": self.candidates, "SIDE_LOBES": self.side_lobes}
        return [
            partial(files.write_fits, images, tables, self.threshold, self.parameters),
            partial(files.write_csv, self.candidates),
        ]

    def __repr__(self) -> str:
        return (
            f"DetectionResult({self.method!r}, {len(self.candidates)} candidate(s) above "
            f"{self.threshold:.4g}, fap={self.fap})"
        )
