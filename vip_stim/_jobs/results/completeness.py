"""The result of a search for detection limits."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..._maps.methods import label
from ..._outputs import files, summaries
from ..._outputs.atomic import Writer
from ..._outputs.tables import write_csv
from .base import Result

if TYPE_CHECKING:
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
        there were few. ``flevel_5sigma`` and ``contrast_5sigma`` are the usual 5σ limit.
    parameters : dict
        The settings, with a ``seed`` that repeats the run.
    companions : DataFrame or None
        With `remove`, the table that `measure_companions` gives for them.
    limit_map : ndarray or None
        With ``method="whitened"``, the ``flevel`` that just passes the threshold at each pixel.
    """

    _files = (
        "completeness.csv",
        "completeness_companions.csv",
        "completeness.fits",
        "completeness.json",
        "completeness.png",
    )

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

    def _draw(self, figure: "Figure") -> None:
        from ..._outputs.plots.curves import completeness

        name = label(self.parameters["method"])
        completeness(figure, self.limits, self.companions, name, self.parameters)

    def _summary(self) -> str:
        return summaries.completeness(self.limits, self.companions, self.parameters)

    def _writers(self) -> list[Writer | None]:
        return [
            partial(write_csv, self.limits),
            None if self.companions is None else partial(write_csv, self.companions),
            None
            if self.limit_map is None
            else partial(files.write_images, None, self._maps(), self.parameters),
            partial(files.write_json, self.parameters),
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
