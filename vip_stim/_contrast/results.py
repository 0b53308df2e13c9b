"""The results of injections: detection limits, and ROC curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.geometry import Array, middle_pixel
from .._base.types import FilePath, Seed, TableLike
from .._classical.methods import label
from .._io.atomic import Writer
from .._io.figures import show
from .._io.results import Result, aperture_correction_note, rule, table_text
from .._io.tables import write_csv
from .._io.writing import write_images, write_json
from .._photometry.masses import Magnitudes, as_isochrone, companion_masses, with_masses
from .._photometry.result import companions_summary
from .._prepare.values import as_seed
from .probability import detection_probability, draw_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ENDS = ("", "_low", "_high")


@dataclass(frozen=True, repr=False, eq=False)
class CompletenessResult(Result):
    """What `completeness_stim` measured.

    ``write`` saves completeness.csv, completeness.json and completeness.png; also
    completeness_companions.csv after a removal, and completeness.fits with a `limit_map`.

    Attributes
    ----------
    limits : DataFrame
        One row for each ``separation`` (and ``separation_arcsec`` with `plsc`): the limit
        ``flevel``, its 95% interval ``flevel_low`` and ``flevel_high``, the fraction
        ``detected`` at that flux, and ``reached``. With `starphot` there are also
        ``contrast``, ``contrast_low`` and ``contrast_high``. Where no flux reaches the
        fraction, ``reached`` is false and the limit is NaN. An open interval ends at 0 or inf.
        ``resolution_elements`` is the length in FWHM of the circle that was used, and
        ``trials`` the number of companions injected on it. ``detected`` is the share of
        ``checks`` injections at the limit, which are ``pooled`` with the nearest circles' if
        there were few. ``flevel_5sigma`` and ``contrast_5sigma`` are the 5σ limit: for
        the whitened map the flux whose ``value`` is 5. Last come ``delta_mag`` with `starphot`,
        and where the headers give the cube's unit, ``flux_jy``, the error of its aperture
        correction ``flux_jy_error``, and ``flux_jy_5sigma``. The limits hold on the ``visible``
        share of each circle, which leaves out gaps, sources and a mask's edges.
    parameters : dict
        The settings, with a ``seed`` that repeats the run.
    companions : DataFrame or None
        With `remove`, the table that `measure_companions` gives for them.
    limit_map : ndarray or None
        With ``method="whitened"``, the ``flevel`` that just passes the threshold at each pixel.
    """

    _kind = "completeness"
    _files = (
        "completeness.csv",
        "completeness_companions.csv",
        "completeness.fits",
        "completeness.json",
        "completeness.png",
    )
    _places: ClassVar = {
        "limits": "completeness.csv",
        "companions": "completeness_companions.csv",
        "limit_map": "completeness.fits[FLEVEL]",
    }

    limits: pd.DataFrame
    parameters: dict[str, Any]
    companions: pd.DataFrame | None = None
    limit_map: Array | None = None

    def contrasts(self) -> pd.DataFrame:
        """The curve to publish: separations, contrasts and ``delta_mag``, with their intervals.

        Without `starphot` there is none, and this raises a `ValueError`.
        """
        if "contrast" not in self.limits:
            raise ValueError(
                "a contrast needs starphot, the star's flux in a one-FWHM aperture at the cube's "
                "exposure, and these limits were measured without it; give starphot to "
                "completeness_stim, or read limits['flevel'], which is in the cube's units"
            )
        table = self.limits.filter(regex="^(separation|contrast)")
        with np.errstate(divide="ignore"):
            best, low, high = (-2.5 * np.log10(table[f"contrast{end}"]) for end in _ENDS)
        return table.assign(delta_mag=best, delta_mag_low=high, delta_mag_high=low)

    def mass_limits(
        self,
        isochrone: FilePath | TableLike,
        star_mag: ArrayLike | None,
        distance: ArrayLike,
        *,
        age: ArrayLike | None = None,
        band: str | None = None,
        zero_point: ArrayLike | None = None,
        plot: bool = False,
    ) -> pd.DataFrame:
        """The limits as masses at projected separations in au. This needs `plsc`, and either
        `starphot` or janskys.

        Parameters
        ----------
        isochrone : path or table
            An ATMO, BEX or AMES-Cond grid as it is distributed; a table of ``mass``, ``age`` and
            absolute magnitudes; or one of ``mass`` and absolute ``mag`` at the star's age.
        star_mag : float or None
            The star's apparent magnitude in the frames' filter. A `zero_point` needs none.
        distance : float or Quantity
            In parsecs.
        age : float or Quantity, optional
            In Myr, for a grid. Masses are then in Jupiter's, and otherwise in the table's unit.
        band : str, optional
            The name of the filter's column.
        zero_point : float or Quantity, optional
            The janskys of magnitude 0 in that band, to use ``flux_jy`` in the place of contrasts.
        plot : bool
            Show the masses, with those of any companions that were removed.

        Returns
        -------
        DataFrame
            `limits` with ``separation_au``, ``absolute_mag`` and ``mass``, with ``mass_low`` and
            ``mass_high`` from the limit's interval. Where several masses have the limit's
            magnitude, it is the highest. Beyond the table it is NaN.
        """
        magnitudes = Magnitudes.of(self.limits, star_mag, distance, zero_point)
        model, rows = as_isochrone(isochrone, age, band), self.limits
        name = "contrast" if "contrast_low" in rows else "flevel"
        ends = {f"mass{end}": rows[name + end] / rows[name] for end in _ENDS[1:]}
        table = with_masses(rows, ends, magnitudes, model)
        if plot:
            from .figures import masses

            found = (
                None
                if self.companions is None
                else companion_masses(self.companions, magnitudes, model)
            )
            show(partial(masses, table, found, age is not None, self.parameters["completeness"]))
        return table

    def detection_probability(
        self,
        isochrone: FilePath | TableLike,
        star_mag: ArrayLike | None,
        distance: ArrayLike,
        *,
        age: ArrayLike,
        band: str | None,
        zero_point: ArrayLike | None = None,
        seed: Seed = None,
        plot: bool = False,
    ) -> pd.DataFrame:
        """The chance that a companion would have been detected, by its mass and orbit.

        Orbits are isotropic, and uniform in time and in eccentricity up to 0.95. Each companion is
        compared with `limit_map` where it lands, or without that with the curve. The arguments are
        as in `mass_limits`, and `seed` repeats the orbits.

        Returns
        -------
        DataFrame
            The ``probability`` for each ``mass`` from 0.1 to 100 Jupiter masses, and each
            semi-major axis ``sma_au`` from 0.1 to 10,000. It is 0 below the grid's lightest mass,
            and a lower limit above its heaviest.
        """
        magnitudes = Magnitudes.of(self.limits, star_mag, distance, zero_point)
        if "separation_arcsec" not in self.limits:
            raise ValueError("separations in au need arcseconds; give plsc")
        model = as_isochrone(isochrone, age, band)
        faintest = partial(self._faintest, magnitudes)
        table = detection_probability(faintest, model, magnitudes.parsecs, as_seed(seed))
        if plot:
            show(partial(draw_probability, table, 1))
        return table

    def _faintest(self, magnitudes: Magnitudes, where: Array) -> Array:
        """The absolute magnitude of the limit at some x + iy in arcseconds, or NaN."""
        rows = self.limits.sort_values("separation")
        if self.limit_map is None or not rows["reached"].any():
            curve = magnitudes(rows[magnitudes.column])
            return np.interp(np.abs(where), rows["separation_arcsec"], curve, np.nan, np.nan)
        gain = np.nanmedian(rows[magnitudes.column] / rows["flevel"])
        # The map is 0 on a source that was left in, where no other would be listed.
        image = np.pad(
            magnitudes(gain * np.where(self.limit_map > 0, self.limit_map, np.nan)),
            1,
            constant_values=np.nan,
        )
        pixels = np.round(where / self.parameters["plsc"] + middle_pixel(image.shape))
        y, x = pixels.imag.clip(0, len(image) - 1), pixels.real.clip(0, image.shape[1] - 1)
        return image[y.astype(int), x.astype(int)]

    def _draw_on(self, axes: "Axes") -> None:
        from .figures import completeness

        name = label(self.parameters["method"])
        completeness(axes, self.limits, self.companions, name, self.parameters)

    def _summary(self) -> str:
        return _limits_summary(self.limits, self.companions, self.parameters)

    def _writers(self) -> list[Writer | None]:
        return [
            partial(write_csv, self.limits),
            None if self.companions is None else partial(write_csv, self.companions),
            None
            if self.limit_map is None
            else partial(write_images, None, self._maps(), self.parameters),
            partial(write_json, self.parameters),
        ]

    def _maps(self) -> dict[str, Any]:
        maps = {"FLEVEL": self.limit_map}
        if "contrast" in self.limits:
            maps["CONTRAST"] = self.limit_map / np.mean(self.parameters["starphot"])
        return maps

    def __repr__(self) -> str:
        return (
            f"CompletenessResult({100 * self.parameters['completeness']:g}% reached at "
            f"{self.limits['reached'].sum()} of {len(self.limits)} separation(s), "
            f"fap={self.parameters['fap']})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class ROCResult(Result):
    """What `roc_stim` measured.

    ``write`` saves roc_curves.csv, roc_injections.csv, roc.json and roc.png.

    Attributes
    ----------
    curves : DataFrame
        For each ``method`` and each ``threshold`` at which its curves turn: the true-positive
        rate ``tpr``, the mean number of false positives ``mean_fp``, and ``any_fp``, the
        fraction of trials with one or more. The two fractions have 95% intervals, in ``_low``
        and ``_high`` columns.
    injections : DataFrame
        For each ``trial`` and ``method``: the companion's ``x``, ``y``, ``separation``,
        ``theta`` and ``flevel``, the map's ``value`` on it, and the map's ``highest_false``
        value elsewhere.
    tpr_at_zero_fp : dict
        By method, the true-positive rate at the lowest threshold that no trial's false
        positives exceed.
    parameters : dict
        The settings, with a ``seed`` that repeats the run.
    """

    _kind = "roc"
    _files = ("roc_curves.csv", "roc_injections.csv", "roc.json", "roc.png")
    _places: ClassVar = {"curves": "roc_curves.csv", "injections": "roc_injections.csv"}

    curves: pd.DataFrame
    injections: pd.DataFrame
    tpr_at_zero_fp: dict[str, float]
    parameters: dict[str, Any]

    def _draw(self, figure: "Figure") -> None:
        from .figures import roc

        roc(
            figure,
            self.curves,
            {name: label(name) for name in self.tpr_at_zero_fp},
            self.parameters,
        )

    def _summary(self) -> str:
        return _roc_summary(self.curves, self.parameters)

    def _writers(self) -> list[Writer]:
        tables = (partial(write_csv, table) for table in (self.curves, self.injections))
        return [*tables, partial(write_json, self.parameters)]

    def __repr__(self) -> str:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in self.tpr_at_zero_fp.items())
        return f"ROCResult({self.parameters['n_injections']} injections; at zero FP: {rates})"


def _roc_summary(curves: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    lines = [
        f"True-positive rate at zero false positives, over {settings['n_injections']} injections:"
    ]
    for name, curve in curves.groupby("method", sort=False):
        tpr, low, high = curve.loc[curve["mean_fp"] == 0, ["tpr", "tpr_low", "tpr_high"]].iloc[-1]
        lines.append(f"  {name:<12} {tpr:4.0%}  (95% interval {low:.0%} to {high:.0%})")
    return "\n".join(lines)


def _limits_summary(
    limits: pd.DataFrame, companions: pd.DataFrame | None, settings: Mapping[str, Any]
) -> str:
    lines = []
    if companions is not None:
        lines += (
            ["Removed first:", companions_summary(companions, {}), ""] if len(companions) else []
        )
        lines += ["No companion to remove"] * companions.empty
    lines.append(
        f"{100 * settings['completeness']:g}% completeness with {settings['method']} "
        f"({rule(settings['fap'])}, seed {settings.get('seed')}), and 95% intervals:"
    )
    hidden = ["resolution_elements", "trials", "pooled", "flux_jy_error"]
    hidden += ["flevel_low", "flevel_high", "flevel_5sigma"] * (
        "contrast" in limits or "flux_jy" in limits
    )
    shown = limits.drop(columns=hidden, errors="ignore")
    lines.append(
        table_text(shown, ".3g", separation=".1f", separation_arcsec=".3f", detected=".2f")
    )
    if any(limits.get("pooled", ())):
        lines.append(
            "detected is the share of test companions found at the limit, out of checks pooled "
            "from nearby separations. Expect it to scatter about the stated completeness."
        )
    if settings.get("psf_template") == "none":
        lines.append("With no psf_template, the injected companions are diffraction patterns.")
    if "flux_jy" in limits:
        lines.append(aperture_correction_note(settings))
    elif "contrast" not in limits:
        lines.append(
            "These are fluxes in the cube's units, not contrasts: those need starphot, the star's "
            "flux in a one-FWHM aperture."
        )
    return "\n".join(lines)
