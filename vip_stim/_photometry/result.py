"""The result of a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.geometry import Array
from .._base.messages import StimWarning, warn
from .._base.types import Date, FilePath, TableLike
from .._io.atomic import Writer
from .._io.results import Result, aperture_correction_note
from .._io.tables import write_csv
from .._io.writing import epoch_of, write_images, write_json
from .._prepare import values
from .masses import Magnitudes, as_isochrone, companion_masses
from .measurement import NO_TEMPLATE_ERROR

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class MeasurementResult(Result):
    """What `measure_companions` fitted.

    ``write`` saves companions.csv, removed.fits, measurement.json and measurement.png; also
    spectra.csv for a cube with channels, and orbitize.csv with `plsc` and an epoch.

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
        own number, ``companion``, and that of the ``candidate`` which it was made from;
        ``extended``, as a search's candidates have it; and where the headers give the
        cube's unit, the source's total ``flux_jy``.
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

    _kind = "measure"
    _files = (
        "companions.csv",
        "spectra.csv",
        "orbitize.csv",
        "removed.fits",
        "measurement.json",
        "measurement.png",
    )
    _places: ClassVar = {
        "companions": "companions.csv",
        "spectra": "spectra.csv",
        "cube": "removed.fits",
        "frames": "removed.fits[FRAMES]",
        "maps": "removed.fits[MAPS]",
        "spectral_covariance": "removed.fits[COVARIANCE]",
    }

    companions: pd.DataFrame
    cube: Array
    frames: Array
    maps: Array
    parameters: dict[str, Any]
    spectra: pd.DataFrame | None = None
    spectral_covariance: Array | None = None

    def to_orbitize(self, epoch: Date) -> pd.DataFrame:
        """The measured point sources' astrometry, as orbitize! reads it from a CSV file.

        `epoch` is an MJD or an astropy ``Time``. The columns are ``epoch``, ``object`` (counted
        from 1 without gaps, as orbitize! requires), ``raoff``, ``raoff_err``, ``decoff`` and
        ``decoff_err`` in milliarcseconds, and ``radec_corr``. Save it with
        ``.to_csv(path, index=False)``.
        """
        if "ra_offset" not in self.companions:
            raise ValueError("to_orbitize needs offsets on the sky; give measure_companions plsc")
        mjd = values.as_epoch(epoch)
        rows = self.companions.reset_index(drop=True).query("status == 'measured'")
        rows = rows[~rows["extended"]] if "extended" in rows else rows
        table = pd.DataFrame({"epoch": mjd, "object": np.arange(len(rows)) + 1}, rows.index)
        for ours, theirs in (("ra_offset", "raoff"), ("dec_offset", "decoff")):
            table[[theirs, f"{theirs}_err"]] = 1000 * rows[[ours, f"{ours}_error"]]
        return table.assign(radec_corr=rows["radec_corr"]).reset_index(drop=True)

    def masses(
        self,
        isochrone: FilePath | TableLike,
        star_mag: ArrayLike | None,
        distance: ArrayLike,
        *,
        age: ArrayLike | None = None,
        band: str | None = None,
        zero_point: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """`companions` with ``separation_au``, ``absolute_mag`` and ``mass``. ``mass_low`` and
        ``mass_high`` are for one standard error in flux, and hold none for the age or the model.

        `isochrone`, `star_mag`, `distance`, `age`, `band` and `zero_point` are as in
        `CompletenessResult.mass_limits`.
        """
        magnitudes = Magnitudes.of(self.companions, star_mag, distance, zero_point)
        table = companion_masses(
            self.companions, magnitudes, model := as_isochrone(isochrone, age, band)
        )
        for row in table[table["mass"].isna() & (table["status"] == "measured")].itertuples():
            warn(
                f"candidate {row.candidate} has no mass: its absolute magnitude, "
                f"{row.absolute_mag:.1f}, is beyond the isochrone, whose masses are from "
                f"{model.masses[0]:.3g} to {model.masses[-1]:.3g}",
                StimWarning,
            )
        return table

    def _draw(self, figure: "Figure") -> None:
        from .figure import draw

        draw(figure, self.companions, self.spectra, self.frames, self.maps, self.parameters)

    def _summary(self) -> str:
        return companions_summary(self.companions, self.parameters)

    def _writers(self) -> list[Writer | None]:
        images = {"FRAMES": self.frames, "MAPS": self.maps, "COVARIANCE": self.spectral_covariance}
        epoch = epoch_of(self.parameters)
        orbit = self.to_orbitize(epoch) if epoch and "ra_offset" in self.companions else None
        return [
            partial(write_csv, self.companions),
            None if self.spectra is None else partial(write_csv, self.spectra),
            None if orbit is None else partial(write_csv, orbit),
            partial(write_images, self.cube, images, self.parameters),
            partial(write_json, self.parameters),
        ]

    def __repr__(self) -> str:
        count = (self.companions["status"] == "measured").sum()
        return f"MeasurementResult({count} of {len(self.companions)} companion(s) measured)"


_CALIBRATIONS = "cxy_error", "plsc_error", "north_error", "starphot_error"


def companions_summary(companions: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    if companions.empty:
        return "No candidate to measure"
    companions = companions.set_axis(list(companions.get("candidate", companions.index)))
    formats = {"x": ".2f", "y": ".2f", "separation": ".2f", "separation_arcsec": ".4f"}
    formats |= {"position_angle": ".2f", "flevel": ".4g", "contrast": ".2e", "delta_mag": ".2f"}
    formats |= {"flux_jy": ".2e"}
    table = pd.DataFrame(index=companions.index)
    for name in (name for name in formats if name in companions):
        style = formats[name]
        of_error = style if style.endswith("f") else ".2g" if name == "flevel" else ".1e"
        table[name] = [
            ""
            if pd.isna(value)
            else f"{value:{style}}" + f" ± {error:{of_error}}" * pd.notna(error)
            for value, error in companions[[name, f"{name}_error"]].to_numpy()
        ]
    table["status"] = companions["status"]
    lines = [table.to_string()]
    if "contrast" not in companions:
        lines.append(
            "flevel is in the cube's units, in a one-FWHM aperture; starphot gives contrasts."
        )
    if settings.get("psf_template", "given") != "given":
        lines.append(
            "With no psf_template, each source's width was fitted, and its flux is less sure."
        )
    if "flux_jy" in companions:
        lines.append(aperture_correction_note(settings))
    for index in companions.index[companions.get("extended", np.zeros(len(companions), bool))]:
        lines.append(f"Row {index} is wider than the PSF, so orbitize! is not given it.")
    for index, row in companions[companions["status"] == "measured"].iterrows():
        lines.append(f"What dominates row {index}'s errors: {_budget(row, settings)}.")
    if lacking := [name for name in _CALIBRATIONS if not settings.get(name)]:
        lines.append(f"Errors are 1σ. Not given, and so left out of them: {', '.join(lacking)}.")
    return "\n".join(lines)


def _budget(row: pd.Series, settings: Mapping[str, Any]) -> str:
    """Which term dominates each error. The speckles' is what the calibrations leave of it."""
    star, scale, north, flux = (settings.get(name, 0) for name in _CALIBRATIONS)
    plsc, separation = settings.get("plsc") or 1, row["separation"]
    parts = {
        "separation": {"cxy_error": star * plsc, "plsc_error": scale * separation},
        "position_angle": {"cxy_error": np.rad2deg(star / separation), "north_error": north},
        "flux": {
            "starphot_error": flux and flux * abs(row["contrast"]) / np.mean(settings["starphot"])
        },
    }
    if settings.get("psf_template") == "none":
        parts["flux"]["the unknown PSF"] = NO_TEMPLATE_ERROR * abs(
            row.get("contrast", row["flevel"])
        )
    totals = (
        row.get("separation_arcsec_error", row["separation_error"]),
        row["position_angle_error"],
        row.get("contrast_error", row["flevel_error"]),
    )
    largest = []
    for (name, terms), total in zip(parts.items(), totals, strict=True):
        squares = {term: size**2 for term, size in terms.items()}
        squares = {"speckles": total**2 - sum(squares.values()), **squares}
        largest.append(f"{max(squares, key=lambda term: squares[term])} in {name}")
    return ", ".join(largest)
