"""One epoch, from whatever holds it: its maps and its sources, in arcseconds on the sky."""

from itertools import combinations, pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._base.geometry import Array
from .._base.messages import CalibrationWarning, warn
from .._base.types import Date, FilePath
from .._detection.result import DetectionResult
from .._io.quantities import plain
from .._io.results import read_one_of
from .._io.writing import epoch_of
from .._photometry.result import MeasurementResult
from .._prepare import values
from ..observation import Observation

RESOLVED = 0.7  # FWHM: two places that are closer are one source, as in a single search
# Of `fap`, the part that is spent on sources that one epoch shows by itself; the stack has the
# rest. It raises the stack's threshold by 0.05, and a single epoch's by 0.6 if there are four.
SINGLE_SHARE = 0.2
# No epoch counts for more than the S/N that Gaussian noise reaches in this share of maps. Real
# speckles have longer tails, and one such peak would pass the stack with no help from the others.
_RARE = 0.005
_ALIKE = 4.0  # σ of two maps' correlation, which independent ones keep under 3
_SAME_DATE = 1 / 1440  # days: a minute
_PRECISION = 0.55  # FWHM × S/N: a peak's error on each axis, as `measure_companions` finds it
_LEFTOVER = 15.0  # S/N whose rings, which fall as the cube of distance, may be left at one FWHM
# What calibrations usually leave, where the user gave no errors for them. The star's position is
# in FWHM, and the others in shares of the separation (0.17° for North).
_USUAL_ERRORS = {"cxy_error": 0.05, "plsc_error": 0.003, "north_error": 0.003}


EpochLike: TypeAlias = (
    Observation | FilePath | DetectionResult | tuple[DetectionResult, MeasurementResult | None]
)


class Sighting(NamedTuple):
    """A source in one epoch."""

    epoch: int
    place: complex
    covariance: Array  # of ΔRA and ΔDec
    value: float
    status: str  # "measured", "listed" or "map"
    fap: float = 1.0  # in that epoch alone


class Epoch:
    """A night's S/N map and the weight of each pixel, 1/error, which is 0 without data.

    `sure` are the sources that need no other epoch. They are absent from the map, and their
    surroundings from `is_free`. Fainter ones stay in it, whether or not they were fitted.
    """

    def __init__(self, number: int, night: "_Night", sure_fap: float) -> None:
        detection, measurement = night.detection, night.measurement
        self.number, self.name, self.mjd, self.plsc = number, night.name, night.mjd, night.plsc
        self.fwhm = float(np.mean(detection.parameters["fwhm"])) * self.plsc
        self.starphot = night.starphot
        self.target: str = detection.parameters.get("inputs", {}).get("target") or ""
        self._given = {k for k in _USUAL_ERRORS if measurement and measurement.parameters.get(k)}
        if measurement and measurement.parameters.get("cxy_error_origin") == "measured":
            self._given.discard("cxy_error")  # each night's own centring may be off as well
        ny, nx = detection.detection_map.shape
        self._star, self._half = complex(nx // 2, ny // 2), max(ny, nx) // 2 + 2
        axis = self.plsc * np.arange(-self._half, self._half + 1)
        self.places = -axis + 1j * axis[:, None]
        self.shown, residual, inverse, error, region = map(
            self._padded,
            (
                detection.detection_map,
                detection.residual_map,
                detection.inverse_map,
                detection.error_map,
                detection.region,
            ),
        )
        has_data = (error > 0) & (region > 0)
        if not has_data.any():
            raise ValueError(f"{self.name} has no pixel with data in its search region")
        self.weight = np.divide(1, error, out=np.zeros(error.shape), where=has_data)
        self.radius = float(np.abs(self.places[has_data]).max())

        table = detection.candidates
        is_disk = table["extended"]
        if is_disk.sum() == 1 and (table["fap"][is_disk] >= sure_fap).all():
            is_disk = is_disk & False  # noise beside one faint planet can make it look wide
        rows = table[~is_disk].itertuples()
        self.listed = [self._sighting(row, measurement) for row in rows]
        self.sure = [source for source in self.listed if source.fap < sure_fap]
        self.n_extended = int(is_disk.sum())
        # Neither a disk nor a source that the user has masked is followed, or stacked.
        islands, _ = ndimage.label(self.shown > detection.threshold / 2)
        x, y = (table.loc[is_disk, name].to_numpy() for name in "xy")
        disks = islands[self._pixels(self._on_sky(x, y))]
        ignored = np.isin(islands, disks[disks > 0])
        ignored |= (self.shown > detection.threshold) & (region == 0)
        self.is_free = np.ones(error.shape, bool)
        if ignored.any():
            self.is_free = ndimage.distance_transform_edt(~ignored) * self.plsc > self.fwhm
        self._is_hidden = ~self.is_free
        for source in self.sure:
            self.exclude(source.place, source.value)

        snr = np.where(self.is_free, self.shown, residual)
        maps = _filled(snr), _filled(inverse)
        self._splines = np.vstack([ndimage.spline_filter(image) for image in maps])
        self.area = np.count_nonzero(has_data) * (self.plsc / self.fwhm) ** 2
        # Such noise has about 0.18 z exp(−z²/2) peaks above z in each FWHM², and z is near 5.
        self.cap = float(np.sqrt(2 * np.log(0.18 * 5 * max(self.area, 100) / _RARE)))

    def snr(self, places: Array, which: int | Array = 0) -> Array:
        """The map between its pixels, or where `which` is 1, the opposite-angles map."""
        rows, columns = self._coordinates(places)
        at = np.broadcast_arrays(rows + which * len(self.places), columns)
        return ndimage.map_coordinates(self._splines, at, prefilter=False, mode="mirror")

    def weight_at(self, places: complex | Array) -> Array:
        """0 also beside the sources that have been found."""
        pixels = self._pixels(places)
        return self.weight[pixels] * self.is_free[pixels]

    def weight_beside(self, places: Array) -> Array:
        """0 only where a second source could not be told from one that has been found."""
        pixels = self._pixels(places)
        return self.weight[pixels] * ~self._is_hidden[pixels]

    def weight_of(self, place: complex) -> float:
        """At a source, whose nearest pixel may be just outside the region."""
        row, column = self._pixels(place)
        near = self.weight[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        return float(self.weight[row, column] or near.max())

    def cutout(self, places: Array) -> Array:
        """The detection map with all its sources; NaN where it was not searched."""
        image = ndimage.map_coordinates(self.shown, self._coordinates(places))
        return np.where(self.weight[self._pixels(places)] > 0, image, np.nan)

    def exclude(self, place: complex, value: float) -> None:
        """What a source's removal leaves moves with it, and would add up as a planet does."""
        reach = self.fwhm * max(1, np.cbrt(value / _LEFTOVER))
        away = np.abs(self.places - place)
        self.is_free &= away > reach
        self._is_hidden |= away < RESOLVED * self.fwhm

    def peak_near(self, place: complex) -> Sighting | None:
        """The map's peak within half a FWHM, with the astrometry of a candidate that is there."""
        steps = np.linspace(-0.5, 0.5, 41)
        offsets = steps + 1j * steps[:, None]
        offsets = offsets[np.abs(offsets) <= 0.5]
        places = place + self.fwhm * offsets
        heights = self.snr(places)
        top = heights.argmax()
        if abs(offsets[top]) > 0.47 or heights[top] <= 0 or not self.weight_at(places[top]):
            return None
        for source in self.listed:
            if abs(source.place - places[top]) < self.fwhm / 2:
                return source
        return Sighting(self.number, places[top], self._spread(heights[top]), heights[top], "map")

    def full_covariance(self, source: Sighting) -> Array:
        """With the usual errors of the calibrations for which the user gave none."""
        given = self._given if source.status == "measured" else set()
        star, scale, north = (size * (name not in given) for name, size in _USUAL_ERRORS.items())
        out = np.array([source.place.real, source.place.imag])
        around = np.array([-out[1], out[0]])
        added = scale**2 * np.outer(out, out) + north**2 * np.outer(around, around)
        return source.covariance + added + (star * self.fwhm) ** 2 * np.eye(2)

    def _sighting(self, row: Any, measurement: MeasurementResult | None) -> Sighting:
        place = self._on_sky(row.x, row.y)
        source = Sighting(self.number, place, self._spread(row.value), row.value, "listed", row.fap)
        fits = () if measurement is None else measurement.companions.itertuples()
        fits = [fit for fit in fits if fit.status == "measured"]
        fit = min(fits, key=lambda fit: abs(self._on_sky(fit.x, fit.y) - place), default=None)
        if fit is None or abs(self._on_sky(fit.x, fit.y) - place) > self.fwhm / 2:
            return source
        errors, corr = self.plsc * np.array([fit.x_error, fit.y_error]), 0.0
        if hasattr(fit, "ra_offset"):
            errors, corr = np.array([fit.ra_offset_error, fit.dec_offset_error]), fit.radec_corr
        covariance = np.outer(errors, errors) * [[1, corr], [corr, 1]]
        place = self._on_sky(fit.x, fit.y)
        return source._replace(place=place, covariance=covariance, status="measured")

    def _spread(self, value: float) -> Array:
        return (_PRECISION * self.fwhm / value) ** 2 * np.eye(2)

    def _on_sky(self, x: float | Array, y: float | Array) -> Any:
        return self.plsc * (self._star.real - x + 1j * (y - self._star.imag))

    def _coordinates(self, places: complex | Array) -> tuple[Array, Array]:
        """Row and column. What is beyond the map falls on its empty border."""
        rows, columns = places.imag / self.plsc, -places.real / self.plsc
        last = 2 * self._half
        return np.clip(rows + self._half, 0, last), np.clip(columns + self._half, 0, last)

    def _pixels(self, places: complex | Array) -> tuple[Array, Array]:
        rows, columns = self._coordinates(places)
        return np.rint(rows).astype(int), np.rint(columns).astype(int)

    def _padded(self, image: Array | None) -> Array:
        """A copy, with the star in the middle of a square."""
        assert image is not None  # a whitened detection has them all
        widths = [(self._half - n // 2, self._half + 1 - (n - n // 2)) for n in image.shape]
        return np.pad(np.nan_to_num(image.astype(float), posinf=0, neginf=0), widths)


def _filled(noise: Array) -> Array:
    """With gaps filled from elsewhere on their circles, so that the map can be turned."""
    for turns in (2, 1, 3):
        noise = np.where(noise == 0, np.rot90(noise, turns), noise)
    return noise


class _Night(NamedTuple):
    name: str
    mjd: float
    plsc: float
    starphot: float | None
    detection: DetectionResult
    measurement: MeasurementResult | None


def read_epochs(pairs: list[tuple[Any, str]], fap: float, same_star: bool) -> list[Epoch]:
    """From what holds them and their names; checked, and in order of date."""
    # Observations are checked before the first of them is searched, which can take minutes.
    _check_dates([(_dated(i.epoch, i.plsc, n)[0], n) for i, n in pairs if hasattr(i, "detect")])
    # One at a time, since a measurement holds a whole cube.
    epochs = [Epoch(0, _found(*pair), SINGLE_SHARE * fap / len(pairs)) for pair in pairs]
    _check_dates([(epoch.mjd, epoch.name) for epoch in epochs])
    if not same_star:
        _check_targets(epochs)
    epochs.sort(key=lambda epoch: epoch.mjd)
    for number, epoch in enumerate(epochs):
        epoch.number = number
        epoch.listed, epoch.sure = (
            [source._replace(epoch=number) for source in some]
            for some in (epoch.listed, epoch.sure)
        )
    if len(epochs) > 1:
        _check_independence(epochs)
    return epochs


def _check_independence(epochs: list[Epoch]) -> None:
    """What two maps share adds up as a slow planet does, and turning them does not measure it."""
    step = max(epoch.fwhm for epoch in epochs) / 2
    half = int(max(epoch.radius for epoch in epochs) / step)
    axis = step * np.arange(-half, half + 1)
    grid = (axis + 1j * axis[:, None]).ravel()
    held = np.array([epoch.weight_at(grid) > 0 for epoch in epochs], float)
    maps = held * [epoch.snr(grid).clip(-2, 2) for epoch in epochs]  # so no faint planet counts
    # Four samples make a FWHM², which holds at least one independent value.
    sigmas = np.triu(maps @ maps.T / np.sqrt(4 * held @ held.T + 1), 1)
    for one, other in combinations(epochs, 2):
        if np.array_equal(one.shown, other.shown):
            raise ValueError(
                f"{one.name} and {other.name} have the same map, so its noise would add up as a "
                "planet does; give each observation once"
            )
    if sigmas.max() > _ALIKE:
        first, second = np.unravel_index(sigmas.argmax(), sigmas.shape)
        warn(
            f"the maps of {epochs[first].name} and {epochs[second].name} are alike, as with a "
            "faint disk or speckles that last; the stack's false alarms will be more than fap",
            CalibrationWarning,
        )


def _check_targets(epochs: list[Epoch]) -> None:
    named = {plain(one.target).replace("_", ""): one for one in epochs if one.target}
    if len(named) > 1:
        one, other, *_ = named.values()
        raise ValueError(
            f"{one.name} is of {one.target}, and {other.name} of {other.target}; if those are one "
            "star's names, say so with same_star=True (--same-star)"
        )


def _check_dates(dates: list[tuple[float, str]]) -> None:
    for (before, one), (after, other) in pairwise(sorted(dates)):
        if after - before < _SAME_DATE:
            raise ValueError(
                f"{one} and {other} have the same date, MJD {before:.10g}; give each epoch once, "
                "and search the filters of one sequence together, as channels"
            )


def _dated(mjd: Date | None, plsc: ArrayLike | None, name: str) -> tuple[float, float]:
    if mjd is None:
        raise ValueError(
            f"{name} has no date; give its Observation an epoch (run --epoch), or write its result "
            "with inputs={'epoch': mjd}"
        )
    if plsc is None:
        raise ValueError(
            f"{name} has no plate scale; search it with plsc (--plsc), in arcseconds a pixel"
        )
    try:
        return values.as_epoch(mjd), values.positive(plsc, "plsc", "arcsec")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None


def _found(item: Any, name: str) -> _Night:
    detection, measurement = _results(item, name)
    if detection.residual_map is None or detection.error_map is None:
        raise ValueError(
            f"{name} has a {detection.method!r} map with no residual and error maps; search it "
            "again with method='whitened', and no algo"
        )
    records = [result.parameters for result in (detection, measurement) if result is not None]
    if hasattr(item, "detect"):
        records = [{"epoch": item.epoch, "plsc": item.plsc}, *records]

    def stated(key: str) -> list[Any]:
        places = (place for record in records for place in (record, record.get("inputs", {})))
        return [place[key] for place in places if place.get(key) is not None]

    dates, stars = stated("epoch"), stated("starphot")
    scales = [record["plsc"] for record in records if record.get("plsc") is not None]
    mjd, plsc = _dated(next(iter(dates), None), next(iter(scales), None), name)
    if measurement is not None:
        its = measurement.parameters
        its_date = epoch_of(its) or mjd
        if (
            measurement.maps.shape[-2:] != detection.detection_map.shape
            or not np.isclose(its.get("plsc") or plsc, plsc)
            or abs(values.as_epoch(its_date) - mjd) > 1
        ):
            raise ValueError(
                f"{name} has a measurement whose size, plate scale or date is not its "
                "detection's; make both from the same sequence"
            )
    starphot = float(np.nanmean(values.as_floats(stars[0], "starphot"))) if stars else None
    return _Night(name, mjd, plsc, starphot, detection, measurement)


def _results(item: Any, name: str) -> tuple[DetectionResult, MeasurementResult | None]:
    if isinstance(item, str | PathLike):
        path = Path(item).expanduser()
        folder = path.parent if path.is_file() else path
        is_measured = (folder / MeasurementResult._record_file()).exists()
        detection = read_one_of([DetectionResult], path)
        return detection, read_one_of([MeasurementResult], folder) if is_measured else None
    if hasattr(item, "detect"):
        detection = item.detect(verbose=False)
        has_points = not detection.candidates["extended"].all()
        return detection, item.measure(verbose=False) if has_points else None
    match item:
        case DetectionResult():
            return item, None
        case (DetectionResult() as detection, MeasurementResult() | None as measurement):
            return detection, measurement
    raise TypeError(
        f"{name} is a {type(item).__name__}; an epoch is an Observation, a folder of results, a "
        "DetectionResult, or a (DetectionResult, MeasurementResult) pair"
    )


def scalings(epochs: list[Epoch]) -> tuple[Array, Array]:
    """Two guesses at how a source's flux changes between epochs, as (guess, epoch): g in E4.

    In the first it keeps its contrast, or without `starphot` its flux. In the second it keeps its
    S/N, which suits epochs in different filters or units.
    With them comes each epoch's depth: its median weight on the circles that all epochs share.
    """
    radii = [np.abs(epoch.places[epoch.weight > 0]) for epoch in epochs]
    inner, outer = max(r.min() for r in radii), min(r.max() for r in radii)
    depths = np.zeros(len(epochs))
    for epoch, radius in zip(epochs, radii, strict=True):
        weights, shared = epoch.weight[epoch.weight > 0], (radius >= inner) & (radius <= outer)
        depths[epoch.number] = np.median(weights[shared] if shared.any() else weights)
    stars = [epoch.starphot for epoch in epochs]
    given = np.array(stars) if all(stars) else np.ones(len(epochs))
    return np.array([given / np.max(given * depths), 1 / depths]), depths
