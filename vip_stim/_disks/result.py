"""The image of a disk as a result: its arrays, its warnings and its figure."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import ndimage

from .._base.geometry import Array, centred, field_radius, value_at
from .._base.messages import CalibrationWarning, StimWarning, warn
from .._detection.caveats import warn_of_sources_outside_field
from .._detection.search import Search
from .._frames.exposures import Exposures
from .._io.atomic import Writer
from .._io.figures import SkyAxes
from .._io.results import Result, rule
from .._io.tables import write_csv
from .._io.writing import write_images, write_json
from .._photometry.measure import checked_tables, flux_scale
from .._photometry.result import companions_summary
from .figure import Panels
from .fitting import OPAQUE
from .imaging import Disk

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A circle's mean over its peak, weighted by flux, above which a disk is too round for rotation.
_ROUND = 0.42
_MARGIN = 1.5  # FWHM beyond the emission, over which `model` fades


@dataclass(frozen=True, repr=False, eq=False)
class DiskResult(Result):
    """What `Observation.image_disk` found.

    ``write`` saves disk.fits, disk_companions.csv, disk.json and disk.png. The images are in the
    cube's units for each pixel, without the companions, and with any transmission divided out.
    For a cube with channels they are the mean over the channels, for the assumed spectrum.

    Attributes
    ----------
    image : ndarray
        The disk as the telescope sees it, blurred by the PSF; 0 outside `region`.
    deconvolved : ndarray
        The same light before the PSF. Detail finer than a FWHM is the prior's guess.
    error_map : ndarray
        The error of `image`; 0 outside `region`. It holds the noise, the starlight that may be
        left, and what rotation may have taken from the disk.
    emission : ndarray
        True where the light is significant: on islands above twice the noise that hold a peak
        which noise alone reaches with the probability `fap`.
    companions : DataFrame
        The point sources, fitted together with the disk, as in `MeasurementResult`.
    region : ndarray
        True at the pixels that have data, are not masked, and get a fifth of their light
        through the coronagraph.
    model : ndarray
        What `Observation.without` subtracts: the significant light before the PSF, as a flux in a
        one-FWHM aperture for each pixel, on a square that reaches to the frames' corners.
    fap : float
    parameters : dict
        The settings that gave this result.
    frame, frame_error : ndarray
        The data: the derotated frames less the starlight and the companions, with no smoothing;
        and the noise of one of its pixels. None in a result that 0.4.0 wrote.
    """

    _kind = "disk"
    _files = ("disk.fits", "disk_companions.csv", "disk.json", "disk.png")
    _places: ClassVar = {
        "image": "disk.fits[IMAGE]",
        "deconvolved": "disk.fits[DECONVOLVED]",
        "error_map": "disk.fits[ERROR]",
        "emission": "disk.fits[EMISSION]",
        "region": "disk.fits[REGION]",
        "model": "disk.fits[MODEL]",
        "frame": "disk.fits[FRAME]",
        "frame_error": "disk.fits[FRAME_ERROR]",
        "companions": "disk_companions.csv",
    }

    image: Array
    deconvolved: Array
    error_map: Array
    emission: Array
    companions: pd.DataFrame
    region: Array
    model: Array
    fap: float
    parameters: dict[str, Any]
    frame: Array | None = None
    frame_error: Array | None = None

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the result in a new pyplot figure, or `image` alone in `ax`; return the figure."""
        if ax is None:
            return super().plot()
        self._panels().light(ax, self.image, "")
        self._mark_companions(ax)
        figure: Any = ax.figure
        return figure.figure

    def _draw(self, figure: "Figure") -> None:
        figure.set_size_inches(10.5, 8.6)
        data, seen, sharp, ratio = figure.subplots(2, 2, sharex=True, sharey=True).flat
        panels = self._panels()
        if self.frame is None:
            data.set_visible(False)
        else:
            panels.light(data, self.frame, "data, less starlight and companions", self.image)
        panels.light(seen, self.image, "image, as the telescope sees it")
        panels.light(sharp, self.deconvolved, "deconvolved")
        heights = self.image / np.where(self.error_map > 0, self.error_map, np.inf)
        title = f"image / error, with emission at fap {self.fap:g}"
        sky = panels.show(ratio, heights, title, "viridis", (0, 5, max(heights.max(), 5)), "σ")
        if self.emission.any():
            rows, columns = map(np.asarray, np.indices(self.emission.shape))
            ratio.contour(*sky.at(columns, rows), self.emission, [0.5], colors="w", linewidths=0.7)
        for axes in (data, seen, sharp, ratio):
            self._mark_companions(axes)
            axes.label_outer()

    def _panels(self) -> Panels:
        error = float(np.median(self.error_map[self.region]))
        return Panels(self.region, self.emission, error, self.parameters)

    def _mark_companions(self, axes: "Axes") -> None:
        from matplotlib.patches import Circle

        sky = SkyAxes(self.image.shape, self.parameters["plsc"])
        radius = self.parameters["fwhm"] * (sky.plsc or 1)
        for x, y in self.companions[["x", "y"]].to_numpy():
            axes.add_patch(Circle(sky.at(x, y), radius, fill=False, color="cyan"))

    def _summary(self) -> str:
        count, level = int(self.emission.sum()), rule(self.fap)
        lines = [f"No significant emission ({level})"]
        if count:
            total, peak = self.image[self.emission].sum(), self.image[self.emission].max()
            lines = [
                f"Emission on {count} pixels ({level}), with a sum of {total:.3g} and a peak of "
                f"{peak:.3g} in the cube's units"
            ]
        if not self.parameters["n_references"]:
            lines.append(
                "Without references, light that is the same all around the star is unseen."
            )
        if len(self.companions):
            lines += ["Point sources:", companions_summary(self.companions, self.parameters)]
        return "\n".join(lines)

    def _writers(self) -> list[Writer]:
        images = {
            "IMAGE": self.image,
            "DECONVOLVED": self.deconvolved,
            "ERROR": self.error_map,
            "EMISSION": self.emission.astype(np.uint8),
            "REGION": self.region.astype(np.uint8),
            "MODEL": self.model,
        }
        if self.frame is not None and self.frame_error is not None:
            images |= {"FRAME": self.frame, "FRAME_ERROR": self.frame_error}
        return [
            partial(write_images, None, images, self.parameters),
            partial(write_csv, self.companions),
            partial(write_json, self.parameters),
        ]

    def __repr__(self) -> str:
        return (
            f"DiskResult(emission on {self.emission.sum()} pixels, {len(self.companions)} "
            f"companion(s), fap={self.fap})"
        )


def disk_result(search: Search, disk: Disk, fap: float, strength: float) -> DiskResult:
    data = search.data
    part = centred(disk.image.shape, data.shape)
    region = data.region & np.isfinite(search.residual) & (disk.passed[part] > OPAQUE)
    warn_of_sources_outside_field(search)
    companions = checked_tables(data, disk.points)[0]
    _warn_of_lost_light(disk, data, search)
    away = ndimage.distance_transform_edt(~disk.emission) / data.fwhm
    model = disk.fluxes * np.clip(_MARGIN - away, 0, 1) * disk.emission.any()
    image, deconvolved, error = (
        one[part].clip(0) * region * data.scale
        for one in (disk.image, disk.deconvolved, disk.error)
    )
    parameters = {"fap": fap, "strength": strength, **data.parameters(), **flux_scale(data)}
    parameters |= {"threshold": disk.threshold, "spectrum": disk.spectrum.tolist()}
    emission, model = disk.emission[part] & region, model * data.scale
    frames = (one[part] * region * data.scale for one in (disk.frame, disk.frame_error))
    return DiskResult(
        image, deconvolved, error, emission, companions, region, model, fap, parameters, *frames
    )


def require_same_frames(result: DiskResult, data: Exposures) -> None:
    theirs = len(result.parameters["spectrum"]), *result.image.shape
    if theirs != (ours := (data.shape[0], *data.shape[2:])):
        raise ValueError(
            f"the disk was imaged in frames of (channel, y, x) = {theirs}, but these are {ours}"
        )


def roundness(image: Array, data: Exposures) -> float:
    """Each circle's mean over its peak, weighted by its light: 1 for a face-on ring."""
    radii = np.arange(data.fwhm, field_radius(data.shape))[:, None]
    circles = value_at(image, radii * np.exp(2j * np.pi * np.arange(360) / 360)).clip(0) * radii
    means, peaks = circles.mean(axis=1), circles.max(axis=1)
    return float(np.sum(means**2) / (means @ peaks)) if means.any() else 0.0


def _warn_of_lost_light(disk: Disk, data: Exposures, search: Search) -> None:
    if not disk.is_settled:
        warn(
            "the disk's image was still changing when the fit ended, so its flux may be too low; "
            "a very bright, wide disk is hard to tell from the starlight",
            StimWarning,
        )
    if not search.sky.n_references and roundness(disk.image * disk.emission, data) > _ROUND:
        warn(
            "the emission goes far around the star, and rotation cannot show the part of it that "
            "is the same all around, so its flux is a lower limit; give cube_ref, or pass a model "
            "through the same imaging",
            StimWarning,
        )
    if not search.solution.likelihood.turns and len(disk.points.estimates):
        warn(
            "with so little rotation, a speckle that the references lack passes for a point "
            "source; confirm the companions in other frames",
            CalibrationWarning,
        )
