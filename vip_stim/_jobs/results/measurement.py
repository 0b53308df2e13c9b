"""The result of a measurement."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._base.types import Array
from ..._inputs import values
from ..._outputs import files, summaries
from ..._outputs.atomic import Writer
from ..._outputs.tables import write_csv
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class MeasurementResult(Result):
    """What `measure_companions` fitted.

    ``write`` saves companions.csv, removed.fits, measurement.json and measurement.png; also
    spectra.csv for a cube with channels, and orbitize.csv with `plsc` if `inputs` has an epoch.

    Attributes
    ----------
    companions : DataFrame
        One row for each candidate, in their order: ``x``, ``y``, ``separation``,
        ``separation_arcsec`` with `plsc`, ``theta``, ``position_angle``, ``flevel``, and
        ``contrast`` with `starphot`, each with a 1σ ``<name>_error``. ``status`` is
        "measured"; "not detected", where the flux is that at the given position, which has no
        errors; or "outside the data", "repeated" or "unsettled", with no flux. Then, with
        `plsc`, ``ra_offset`` and ``dec_offset`` in arcseconds East and North, and their errors'
        correlation ``radec_corr``; and with `starphot`, ``delta_mag``. Last come the row's
        own number, ``companion``, and that of the ``candidate`` which it was made from.
    cube : ndarray
        The cube without the companions that have a flux, in its own shape and centring.
    frames, maps : ndarray
        The processed frame and the whitened map, each before and after the removal.
    parameters : dict
        The settings that gave this result.
    spectra : DataFrame or None
        For a cube with channels, one row for each ``companion`` (as above) and
        ``channel``: ``wavelength`` if given, ``flevel`` and ``contrast``, with their errors.
    spectral_covariance : ndarray or None
        For such a cube, the (companion, channel, channel) covariance of ``flevel``.
    """

    _files = (
        "companions.csv",
        "spectra.csv",
        "orbitize.csv",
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
    spectral_covariance: Array | None = None

    def to_orbitize(self, epoch: Any) -> pd.DataFrame:
        """The measured companions' astrometry, as orbitize! reads it from a CSV file.

        `epoch` is an MJD or an astropy ``Time``. The columns are ``epoch``, ``object`` (the row
        of `companions`, counted from 1), ``raoff``, ``raoff_err``, ``decoff`` and ``decoff_err``
        in milliarcseconds, and ``radec_corr``. Save it with ``.to_csv(path, index=False)``.
        """
        if "ra_offset" not in self.companions:
            raise ValueError("to_orbitize needs offsets on the sky; give measure_companions plsc")
        mjd = values.as_epoch(epoch)
        rows = self.companions.reset_index(drop=True).query("status == 'measured'")
        table = pd.DataFrame({"epoch": mjd, "object": rows.index + 1}, rows.index)
        for ours, theirs in (("ra_offset", "raoff"), ("dec_offset", "decoff")):
            table[[theirs, f"{theirs}_err"]] = 1000 * rows[[ours, f"{ours}_error"]]
        return table.assign(radec_corr=rows["radec_corr"]).reset_index(drop=True)

    def _draw(self, figure: "Figure") -> None:
        from ..._outputs.plots.measurement import draw

        draw(figure, self.companions, self.spectra, self.frames, self.maps, self.parameters)

    def _summary(self) -> str:
        return summaries.measurement(self.companions, self.parameters)

    def _writers(self) -> list[Writer | None]:
        images = {"FRAMES": self.frames, "MAPS": self.maps, "COVARIANCE": self.spectral_covariance}
        epoch = self.parameters.get("inputs", {}).get("epoch")
        has_orbit = epoch is not None and "ra_offset" in self.companions
        return [
            partial(write_csv, self.companions),
            None if self.spectra is None else partial(write_csv, self.spectra),
            partial(write_csv, self.to_orbitize(epoch)) if has_orbit else None,
            partial(files.write_images, self.cube, images, self.parameters),
            partial(files.write_json, self.parameters),
        ]

    def __repr__(self) -> str:
        count = (self.companions["status"] == "measured").sum()
        return f"MeasurementResult({count} of {len(self.companions)} companion(s) measured)"
