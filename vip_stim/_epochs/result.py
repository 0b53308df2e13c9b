"""The result of combining epochs, and its figure."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._io.atomic import Writer
from .._io.figures import ALERT, DIRECT, OPPOSITE, SkyAxes
from .._io.results import Result, rule, table_text
from .._io.tables import write_csv
from .._io.writing import iso_date, write_images, write_json
from .motion import YEAR
from .published import SEEN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("companion", "unclear", "background")
CUTOUT_PIXELS, CUTOUT_REACH = 31, 2.5  # the side; and FWHM from the middle to the edge
_COLOURS = dict(zip(KINDS, (ALERT, "#c98a00", DIRECT), strict=True))
_MOST_DRAWN, _CUTOUTS_A_ROW = 6, 6
_LEAST_FAP = 1e-6  # far beyond the tested range, more digits would claim more than is known


@dataclass(frozen=True, repr=False, eq=False)
class EpochsResult(Result):
    """What `combine_epochs` found.

    ``write`` saves objects.csv, positions.csv, background_track.csv, epochs.fits, epochs.json and
    epochs.png; and orbitize.csv if there is a companion.

    Attributes
    ----------
    objects : DataFrame
        One row a source, companions first and then by strength. ``object`` counts from 1.
        ``kind`` is "companion", "background" or "unclear". ``value`` is the S/N of all epochs
        together, and ``fap`` the probability that empty epochs give as much. ``separation_arcsec``
        and ``position_angle`` are those of the first of the ``n_seen`` epochs that give a position.
        ``chi2_orbit`` and ``chi2_background`` are each motion's least χ² on those positions.
        ``sma`` in au, ``ecc``, and ``inc`` in degrees have a ``<name>_low`` and ``<name>_high``,
        which hold 90% of the orbits that fit. ``stacked`` is true if no epoch was enough by
        itself, and ``ambiguous`` if another source could take its place in some epoch.
    positions : DataFrame
        One row for each ``object`` and ``epoch`` (MJD): ``ra_offset`` and ``dec_offset`` in
        arcseconds East and North, each with a 1σ ``<name>_error``, their ``radec_corr``, and that
        epoch's S/N, ``value``. ``status`` says where the position is from: "measured", "listed"
        as a candidate, a fainter peak of the "map", "published", or "predicted" from the other
        epochs. It is "not seen", with no position, for a source that only one epoch shows;
        ``value`` is then the map's at the place where it was seen.
    threshold : float
        Of the stack; NaN with fewer than two maps, when there is no `stacked_map`.
    stacked_map : ndarray or None
        The S/N along the best orbit through each place at ``parameters["middle_epoch"]``, without
        the sources that single epochs show. Its pixels are ``parameters["plsc"]`` arcseconds.
    cutouts : ndarray or None
        (object, 1 + epoch, y, x): the stack, and then each epoch's detection map, centred on the
        object and five times the widest FWHM across. None if no object is in the maps.
    background_track : DataFrame
        The ``ra_offset`` and ``dec_offset`` of a distant star at rest, from the first ``epoch``.
    parameters : dict
        The settings; the separation in arcseconds that the search of orbits is
        ``complete_beyond``; and ``highest_left``, the best track that did not pass.
    """

    _kind = "epochs"
    _files = (
        "objects.csv",
        "positions.csv",
        "background_track.csv",
        "orbitize.csv",
        "epochs.fits",
        "epochs.json",
        "epochs.png",
    )
    _places: ClassVar = {
        "objects": "objects.csv",
        "positions": "positions.csv",
        "background_track": "background_track.csv",
        "cutouts": "epochs.fits",
        "stacked_map": "epochs.fits[STACKED]",
    }

    objects: pd.DataFrame
    positions: pd.DataFrame
    threshold: float
    stacked_map: Array | None
    cutouts: Array | None
    background_track: pd.DataFrame
    parameters: dict[str, Any]

    def to_orbitize(self) -> pd.DataFrame:
        """The companions' astrometry in all epochs, as orbitize! reads it from a CSV file.

        The columns are ``epoch``, ``object`` (counted from 1), ``raoff``, ``raoff_err``,
        ``decoff`` and ``decoff_err`` in milliarcseconds, and ``radec_corr``. Predicted positions
        are no data, and are left out. Save it with ``.to_csv(path, index=False)``.
        """
        numbers = self.objects.loc[self.objects["kind"] == "companion", "object"]
        rows = self.positions[self.positions["object"].isin(numbers)]
        rows = rows[rows["status"].isin(SEEN)].reset_index(drop=True)
        table = rows[["epoch", "object"]].copy()
        for ours, theirs in (("ra_offset", "raoff"), ("dec_offset", "decoff")):
            table[[theirs, f"{theirs}_err"]] = 1000 * rows[[ours, f"{ours}_error"]]
        return table.assign(radec_corr=rows["radec_corr"])

    def _writers(self) -> list[Writer | None]:
        orbitize = self.to_orbitize()
        return [
            partial(write_csv, self.objects),
            partial(write_csv, self.positions),
            partial(write_csv, self.background_track),
            partial(write_csv, orbitize) if len(orbitize) else None,
            None
            if self.cutouts is None and self.stacked_map is None
            else partial(
                write_images, self.cutouts, {"STACKED": self.stacked_map}, self.parameters
            ),
            partial(write_json, self.parameters),
        ]

    def _dates(self) -> Array:
        return np.union1d(self.parameters["mjd"], self.positions["epoch"])

    def _summary(self) -> str:
        settings, objects, count = self.parameters, self.objects, len(self.objects)
        dates = self._dates()
        lines = [
            f"{count or 'No'} object{'s' * (count > 1)} in {len(dates)} epochs over "
            f"{np.ptp(dates) / YEAR:.3g} years"
        ]
        if self.stacked_map is not None:
            lines[0] += f"; the stack's threshold is {self.threshold:.3g} ({rule(settings['fap'])})"
        if count:
            chances = [f"<{_LEAST_FAP:g}" if p < _LEAST_FAP else f"{p:.1e}" for p in objects["fap"]]
            shown = objects.loc[:, :"chi2_background"].assign(fap=chances)
            shown = shown.drop(columns=[] if settings["mjd"] else ["value", "fap"])
            formats = {"object": "d", "n_seen": "d", "separation_arcsec": ".3f"}
            lines.append(table_text(shown, ".1f", False, **formats))
        for row in objects[objects["kind"] == "companion"].itertuples():
            lines.append(
                f"Orbits that fit object {row.object}: a = {row.sma_low:.3g} to {row.sma_high:.3g}"
                f" au, e = {row.ecc_low:.2f} to {row.ecc_high:.2f}, i = {row.inc_low:.0f}° to "
                f"{row.inc_high:.0f}°."
            )
        if mixed := objects.loc[objects["ambiguous"], "object"].tolist():
            lines.append(f"Another source could be object {mixed} in some epoch; check the match.")
        if lone := settings["n_unconfirmed"]:
            lines.append(f"{lone} weak candidate(s) of single epochs are not confirmed.")
        if extended := settings["n_extended"]:
            lines.append(f"{extended} extended candidate(s) are neither followed nor stacked.")
        if settings["covered_within"] is not None:
            text = left_out(settings)
            lines.append(f"{text[0].upper()}{text[1:]}.")
        return "\n".join(lines)

    def _draw(self, figure: "Figure") -> None:
        """The stacked map; then for each object, its motion and its cut-outs."""
        drawn, n_images = min(len(self.objects), _MOST_DRAWN), len(self.parameters["mjd"]) + 1
        columns = min(-(-n_images // 2), _CUTOUTS_A_ROW)
        rows = -(-n_images // columns)
        has_map = self.stacked_map is not None
        heights = [4.4] * has_map + [max(3.6, 1.7 * rows)] * drawn
        margin = 0.85 * columns if self.cutouts is not None else 0.1
        figure.set_size_inches(5.5 + 2 * margin, sum(heights))
        bands = [*figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]]
        if has_map:
            middle = bands.pop(0).subfigures(1, 3, width_ratios=[margin, 5.5, margin])[1]
            self._draw_map(middle.subplots())
        if drawn < len(self.objects):
            figure.suptitle(f"The first {drawn} of {len(self.objects)} objects are drawn below")
        for index, band in enumerate(bands):
            row, left = self.objects.iloc[index], band
            own = self.positions[self.positions["object"] == row["object"]]
            if len(in_maps := own[own["status"] != "published"]):
                left, right = band.subfigures(1, 2, width_ratios=[4.3, 1.2 + 1.7 * columns])
                panels = right.subplots(rows, columns, squeeze=False).ravel()
                self._draw_cutouts(panels, index, in_maps)
            _draw_motion(left.subplots(), row, own, self.background_track)

    def _draw_map(self, axes: "Axes") -> None:
        assert self.stacked_map is not None
        sky = SkyAxes(self.stacked_map.shape, self.parameters["plsc"])
        shown = axes.imshow(self.stacked_map, "Greys", origin="lower", extent=sky.extent)
        shown.set_clim(0, self.threshold + 1)
        bar = axes.figure.colorbar(shown, ax=axes, label="S/N; the line is the threshold")
        bar.ax.axhline(self.threshold, color=ALERT)
        middle = self.parameters["middle_epoch"]
        for row in self.objects.itertuples():
            own = self.positions[self.positions["object"] == row.object].dropna(subset="ra_offset")
            colour, now = _COLOURS[row.kind], own.loc[(own["epoch"] - middle).abs().idxmin()]
            place = now["ra_offset"], now["dec_offset"]
            axes.plot(own["ra_offset"], own["dec_offset"], ".:", color=colour, lw=0.8, ms=3)
            axes.plot(*place, "o", color=colour, mfc="none", ms=15)
            axes.annotate(row.object, place, (8, 8), textcoords="offset points", color=colour)
        axes.plot(0, 0, "*", color="black")
        axes.set(xlabel=sky.labels[0], ylabel=sky.labels[1])
        axes.set(xlim=sky.extent[:2], ylim=sky.extent[2:])
        axes.set_title(f"Best orbit through each place, {_date(middle)}", fontsize=10)

    def _draw_cutouts(self, panels: Array, index: int, own: pd.DataFrame) -> None:
        assert self.cutouts is not None
        reach = CUTOUT_REACH * max(self.parameters["fwhm_arcsec"])
        images, value = self.cutouts[index], self.objects["value"].iloc[index]
        titles = [f"stacked\nS/N {value:.1f}"] + [
            f"{_date(row.epoch)}\n{row.status}"
            + f", {row.value:.1f}" * bool(np.isfinite(row.value))
            for row in own.itertuples()
        ]
        top = max(np.nanmax(images), 5)
        for axes, image, title in zip(panels, images, titles, strict=False):
            extent = reach, -reach, -reach, reach
            shown = axes.imshow(image, "RdBu_r", origin="lower", extent=extent, vmin=-top, vmax=top)
            axes.set_title(title, fontsize=8)
            axes.set_facecolor("0.8")
            axes.tick_params(labelsize=7)
        for axes in panels[len(images) :]:
            axes.set_visible(False)
        panels[0].set_xlabel("ΔRA (arcsec)", fontsize=8)
        panels[0].set_ylabel("ΔDec (arcsec)", fontsize=8)
        bar = panels[0].figure.colorbar(shown, ax=list(panels), shrink=0.8)
        bar.ax.set_title("S/N", fontsize=9)

    def __repr__(self) -> str:
        counts = (f"{(self.objects['kind'] == kind).sum()} {kind}" for kind in KINDS)
        return f"EpochsResult({len(self._dates())} epochs: {', '.join(counts)})"


def left_out(settings: Mapping[str, Any]) -> str:
    return (
        "the orbits are too many for this baseline near the star: of those within "
        f"{settings['complete_beyond']:.2g} arcsec at the middle epoch, up to "
        f"{1 - settings['covered_within']:.0%} are left out of the stack. "
        "Combine epochs that are closer in time to search them"
    )


def _draw_motion(axes: "Axes", row: pd.Series, own: pd.DataFrame, track: pd.DataFrame) -> None:
    """The positions, and where a distant star would be that began at the first of them."""
    seen, names = own[own["status"].isin(SEEN)], ["ra_offset", "dec_offset"]
    track = track.set_index("epoch")
    curve = 1000 * (track - track.loc[seen["epoch"].iloc[0]] + seen[names].iloc[0])
    axes.plot(*curve.to_numpy().T, color=OPPOSITE, lw=1, label="a distant star at rest")
    axes.plot(*curve.loc[own["epoch"]].to_numpy().T, "o", color=OPPOSITE, mfc="white")
    places = 1000 * seen[names].to_numpy()
    for epoch, place in zip(seen["epoch"], places, strict=True):
        axes.plot(*np.transpose([place, curve.loc[epoch]]), ":", color=OPPOSITE, lw=0.7)
    for index in {0, len(seen) - 1}:
        text = _date(seen["epoch"].iloc[index])
        axes.annotate(text, places[index], (5, 5), textcoords="offset points", fontsize=7)
    errors = 1000 * seen[["ra_offset_error", "dec_offset_error"]].to_numpy().T
    axes.errorbar(
        places[:, 0],
        places[:, 1],
        xerr=errors[0],
        yerr=errors[1],
        fmt="o",
        color=_COLOURS[row["kind"]],
        ms=4,
        label="seen",
    )
    title = f"Object {row['object']}: {row['kind']}"
    if len(seen) > 1:
        title += f"\nχ²: orbit {row['chi2_orbit']:.1f}, background {row['chi2_background']:.1f}"
    axes.set_title(title, fontsize=10)
    axes.set(xlabel="ΔRA (mas)", ylabel="ΔDec (mas)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.15)
    axes.invert_xaxis()
    axes.legend(fontsize=8)


def _date(mjd: float) -> str:
    return iso_date(mjd)[:10]
