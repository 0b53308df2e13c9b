"""The result of a measurement."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._base.types import Array
from ..._outputs import files, summaries
from ..._outputs.atomic import Writer
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class MeasurementResult(Result):
    """What `measure_companions` fitted.

    ``write`` saves companions.csv, removed.fits, measurement.json and measurement.png, and
    spectra.csv for a cube with channels.

    Attributes
    ----------
    companions : DataFrame
        One row for each candidate, in their order: ``x``, ``y``, ``separation``,
        ``separation_arcsec`` with `plsc`, ``theta``, ``position_angle``, ``flevel``, and
        ``contrast`` with `starphot`, each with a 1σ ``<name>_error``. ``status`` is
        "measured"; "not detected", where the flux is that at the given position, which has no
        errors; or "outside the data", "repeated" or "unsettled", with no flux.
    cube : ndarray
        The cube without the companions that have a flux, in its own shape and centring.
    frames, maps : ndarray
        The processed frame and the whitened map, each before and after the removal.
    parameters : dict
        The settings that gave this result.
    spectra : DataFrame or None
        For a cube with channels, one row for each ``companion`` (its row above) and
        ``channel``: ``wavelength`` if given, ``flevel`` and ``contrast``, with their errors.
    """

    _files = (
        "companions.csv",
        "spectra.csv",
        "removed.fits",
        "measurement.json",
        "measurement.png",
    )

    companions: pd.DataFrame
    cube: Array
    frames: Array
    maps: Array
    parameters: dict[str, Any]
    spectra: pd.DataFrame | None = None

    def _draw(self, figure: "Figure") -> None:
        from ..._outputs.plots.measurement import draw

        draw(figure, self.companions, self.spectra, self.frames, self.maps, self.parameters["fwhm"])

    def _summary(self) -> str:
        return summaries.measurement(self.companions)

    def _writers(self) -> list[Writer | None]:
        return [
            partial(files.write_csv, self.companions),
            None if self.spectra is None else partial(files.write_csv, self.spectra),
            partial(files.write_images, self.cube, {"FRAMES": self.frames, "MAPS": self.maps}),
            partial(files.write_json, self.parameters),
        ]

    def __repr__(self) -> str:
        count = (self.companions["status"] == "measured").sum()
        return f"MeasurementResult({count} of {len(self.companions)} companion(s) measured)"
