"""One observation, and every job on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, TypeVar

import numpy as np

from ._base.messages import collecting, reporting
from ._base.parallel import threaded
from ._classical.adapters import dataset_facts, is_vips
from ._classical.methods import Method, as_methods, method_named
from ._classical.recipe import Recipe, as_recipe, check_recipe
from ._classical.reduction import Reduction
from ._contrast.curve import CurveRequest, contrast_curve
from ._contrast.experiment import Experiment
from ._contrast.results import CompletenessResult, ROCResult
from ._contrast.roc import ROCRequest, roc_experiment
from ._detection.detect import (
    Detection,
    detect,
    detection_result,
    maps_of,
    point_sources,
    whitened_maps,
)
from ._detection.result import DetectionResult
from ._detection.search import Search, search
from ._detection.stacking import stacked
from ._disks.imaging import less_disk
from ._disks.result import DiskResult, disk_result, require_same_frames
from ._io.sequence import ADISequence, read_sequence
from ._photometry.measure import as_errors, checked_tables, less_sources, measurement_result
from ._photometry.measurement import Measurement, measure_sources
from ._photometry.result import MeasurementResult
from ._prepare import values
from ._prepare.centring import as_cxy
from ._prepare.exposures import Exposures, as_exposures, as_places, as_region, numbers_of
from ._prepare.references import require_own_references

Kind = TypeVar("Kind")
_USUAL_FAP = 0.01


class Observation:
    """A sequence of frames with all that is known of it, checked once.

    It cannot be changed, and keeps what it has computed: a second `detect` is nearly free, and
    `measure` and `contrast_curve` start from the search. A cube of over 16 million values is not
    copied, so do not change it afterwards.

    Parameters
    ----------
    cube : array, (time, y, x) or (channel, time, y, x)
        The observed frames, with the star at `cxy`. They may have gaps.
    angle_list : array
        One derotation angle a frame, in degrees.
    fwhm : float, optional
        The PSF's width in pixels, or one a channel. By default that of `psf_template`, or else of
        the speckles; ``repr`` says which.
    psf_template : array, optional
        The off-axis PSF at any scale. It may be cropped or noisy. Without it the PSF is a
        diffraction pattern.
    cube_ref : array, (time, y, x) or (channel, time, y, x), optional
        Frames of reference stars, centred as `cube` is, at any brightness. With them the whitened
        map needs only one frame and no rotation. The other methods use VIP's RDI.
    wavelengths : array, optional
        One a channel, in any one unit and any order. The whitened map then uses the way speckles
        move with wavelength. A single `fwhm` or `psf_template` is that of the shortest.
    spectrum : array, optional
        The companion's expected flux in each channel, in the cube's units up to a factor. It
        weights the channels of a whitened map, and injected companions have it.
    cxy : (x, y), optional
        The star, in pixels counted from 0; by default ``(nx // 2, ny // 2)``. The frames, and an
        array `mask`, are shifted to put it there. Positions are pixels of the returned maps.
    mask : float or 2-D array, optional
        Where to search: outside this radius in pixels, or where the array is true. By default
        outside one FWHM.
    plsc : float, optional
        Arcseconds a pixel.
    starphot : float or array, optional
        The star's flux in a one-FWHM aperture at the cube's exposure: one value, one a frame or
        one a channel. It turns fluxes into contrasts.
    transmission : array, optional
        The coronagraph's throughput: a row of separations in pixels above one row of it, or one
        for each channel; or a map like a frame. Fluxes are then those before the coronagraph.
    smear : float or array, optional
        Degrees that the field turns during each exposure: one value, or one a frame.
    epoch : float or astropy.time.Time, optional
        The Modified Julian Date.
    inputs : dict, optional
        Where the data came from, as ``read_sequence(...).inputs``. Results record it, and if it
        gives the cube's unit, they have fluxes in janskys.
    nproc : int
        Threads for maps, and processes for injections.

    Examples
    --------
    >>> from vip_stim.datasets import simulate_adi
    >>> data = simulate_adi(40, 61, companions=[(20, 90, 1000)], seed=0)
    >>> obs = Observation(data.cube, data.angle_list, psf_template=data.psf_template)
    >>> obs
    Observation(40 frames of 61×61 through 80°, fwhm=3.76 from the template)
    >>> obs.measure(verbose=False).companions[["x", "y"]].round()
          x     y
    0  30.0  50.0
    """

    __slots__ = ("_data", "_inputs", "_kept", "_nproc")
    _data: Exposures
    _inputs: dict[str, Any] | None
    _nproc: int
    _kept: dict[Any, Any]

    def __init__(
        self,
        cube: Any,
        angle_list: Any,
        fwhm: Any = None,
        psf_template: Any = None,
        *,
        cube_ref: Any = None,
        wavelengths: Any = None,
        spectrum: Any = None,
        cxy: Any = None,
        mask: Any = None,
        plsc: Any = None,
        starphot: Any = None,
        transmission: Any = None,
        smear: Any = None,
        epoch: Any = None,
        inputs: Mapping[str, Any] | None = None,
        nproc: int | None = 1,
    ) -> None:
        nproc, inputs = values.workers(nproc), None if inputs is None else dict(inputs)
        usual = as_recipe(method_named("whitened"), None, None, None, None, cube_ref)
        data = as_exposures(
            cube,
            angle_list,
            fwhm,
            psf_template,
            partial(check_recipe, usual, 0),
            cube_ref=cube_ref,
            wavelengths=wavelengths,
            spectrum=spectrum,
            cxy=cxy,
            mask=mask,
            plsc=plsc,
            starphot=starphot,
            transmission=transmission,
            smear=smear,
            epoch=epoch,
            jy_per_unit=(inputs or {}).get("jy_per_unit"),
        )
        if data.references is not None:
            require_own_references(data.references, data.cube)
        self.__setstate__((data.detached(), inputs, nproc))

    @classmethod
    def read(cls, cube: Any, angles: Any = None, **options: Any) -> "Observation":
        """From files. `cube` and `angles` are as in `read_sequence`, and the `options` are its
        own and this class's. What you give takes the place of what the headers say."""
        own, theirs = (set(signature(one).parameters) for one in (cls, read_sequence))
        values.refuse_unknown(options, sorted(own | theirs), "Observation.read")
        found = read_sequence(cube, angles, **{k: v for k, v in options.items() if k in theirs})
        given = {k: v for k, v in options.items() if k not in theirs and v is not None}
        return cls(**{**_facts_of(found), **given})

    @classmethod
    def from_vip(cls, dataset_or_postproc: Any, **options: Any) -> "Observation":
        """From VIP's ``Dataset``, or a ``PostProc`` that holds one. `options` are this class's."""
        return cls(**{**dataset_facts(dataset_or_postproc), **options})

    @property
    def fwhm(self) -> Any:
        """In pixels: as given, or from the template, or from the speckles. One a channel."""
        return self._data.fwhm if self._data.shape[0] == 1 else self._data.widths.copy()

    @property
    def plsc(self) -> float | None:
        """Arcseconds a pixel."""
        return self._data.plsc

    @property
    def epoch(self) -> float | None:
        """The Modified Julian Date."""
        return self._data.epoch

    def detect(
        self,
        fap: float | None = 0.01,
        method: str = "whitened",
        *,
        plot: bool = False,
        verbose: bool = True,
        **options: Any,
    ) -> DetectionResult:
        """Make a detection map, set its threshold and list what passes.

        `fap`, `method`, `plot` and `verbose` are as in `stim_detect`, and so are the `options`:
        ``ncomp``, ``algo``, ``algo_dict``, ``n_brightest`` and those of the rotation.
        """
        fap, recipe = (
            values.false_alarm_probability(fap),
            self._recipe(method_named(method), options),
        )
        return self._announced(self._detect(recipe, fap, verbose), plot, verbose)

    def measure(
        self,
        candidates: Any = None,
        *,
        cxy_error: Any = 0,
        plsc_error: Any = 0,
        north_error: Any = 0,
        starphot_error: Any = 0,
        plot: bool = False,
        verbose: bool = True,
    ) -> MeasurementResult:
        """Fit the positions and fluxes of `candidates`, by default the point sources that
        `detect` lists. The arguments are as in `measure_companions`."""
        errors = as_errors(
            self._data,
            cxy_error=cxy_error,
            plsc_error=plsc_error,
            north_error=north_error,
            starphot_error=starphot_error,
        )
        with self._working(verbose):
            candidates = self._points(self._data, _USUAL_FAP) if candidates is None else candidates
            places = as_places(candidates, self._data.shape)
            numbers = numbers_of(candidates, len(places))
            result = measurement_result(self._data, self._measured(places), numbers, errors)
        plain = as_recipe(method_named("whitened")).fitted_to(replace(self._data, references=None))
        result.parameters.update(plain.parameters("whitened"))
        return self._announced(result, plot, verbose)

    def contrast_curve(
        self,
        rad_dists: Any = None,
        seed: Any = None,
        *,
        completeness: float = 0.95,
        fap: float | None = 0.01,
        n_injections: int = 100,
        remove: Any = True,
        method: str = "whitened",
        plot: bool = False,
        verbose: bool = True,
        **options: Any,
    ) -> CompletenessResult:
        """Find the flux at which companions are detected, at each separation.

        The arguments are as in `completeness_stim`, but by default the point sources that a search
        lists are removed first. The `options` are as in `detect`.
        """
        wanted = CurveRequest.of(rad_dists, completeness, fap, n_injections, seed)
        recipe = self._recipe(method_named(method), options, self._nproc)
        return self._announced(self._curve(recipe, wanted, remove, verbose), plot, verbose)

    def roc(
        self,
        rad_dists: Any,
        flevel: Any,
        *,
        n_injections: int = 100,
        methods: Any = ("whitened", "stim"),
        opposite_angles: bool = True,
        seed: Any = None,
        plot: bool = False,
        verbose: bool = True,
        **options: Any,
    ) -> ROCResult:
        """Compare maps on injected companions, as `roc_stim` does, with `detect`'s `options`."""
        wanted = ROCRequest.of(rad_dists, flevel, n_injections, opposite_angles, seed)
        recipe = self._recipe(as_methods(methods), options, self._nproc)
        with reporting(verbose):
            result = roc_experiment(self._data, recipe, wanted, self._nproc)
        return self._announced(result, plot, verbose)

    def image_disk(
        self, fap: float = 0.01, *, strength: float = 1.0, plot: bool = False, verbose: bool = True
    ) -> DiskResult:
        """Image extended emission with its flux, and fit the point sources in it.

        Parameters
        ----------
        fap : float
            The probability that a sequence without a disk shows any significant emission; and
            likewise any companion.
        strength : float
            Of the prior, from 0.5 to 10 times the usual. More gives a cleaner image, and loses
            faint light. `fap` was checked only at 1.
        plot, verbose : bool
            Show the figure; print a summary and show progress.
        """
        fap, strength = values.probability(fap, "fap"), values.positive(strength, "strength")
        if not 0.5 <= strength <= 10:  # a weaker prior lets the image absorb the noise
            raise ValueError(f"strength must be from 0.5 to 10, not {strength:g}")
        with self._working(verbose):
            result = disk_result(self._data, self._search(), fap, strength)
        return self._announced(result, plot, verbose)

    def without(self, result: MeasurementResult | DiskResult) -> "Observation":
        """A new observation, less the companions of a measurement, which are fitted in this one;
        or less the significant emission of a disk, whose companions stay."""
        if isinstance(result, DiskResult):
            require_same_frames(result, self._data)
            data = less_disk(self._data, result.model, np.array(result.parameters["spectrum"]))
            return self._of(data, self._inputs, self._nproc)
        if not isinstance(result, MeasurementResult):
            raise TypeError(
                f"result must come from measure or image_disk, not be a {type(result).__name__}"
            )
        with self._working(False):
            return self._without(self._measured(as_places(result, self._data.shape)))

    def __repr__(self) -> str:
        data = self._data
        channels, count, ny, nx = data.shape
        text = f"{count} frame{'s' * (count > 1)} of {ny}×{nx}"
        text += f" in {channels} channels" * (channels > 1) + f" through {np.ptp(data.angles):.3g}°"
        if data.references is not None:
            text += f", {data.references.shape[1]} references"
        text += f", fwhm={data.fwhm:.3g}" + f" from {data.fwhm_origin}" * (
            data.fwhm_origin != "given"
        )
        return f"Observation({text}{', no psf_template' * (data.templates is None)})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"an Observation cannot be changed; make a new one with that {name}")

    def __getstate__(self) -> tuple[Any, ...]:
        return replace(self._data, derived={}), self._inputs, self._nproc

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        for name, value in zip(("_data", "_inputs", "_nproc"), state, strict=True):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_kept", {})

    @classmethod
    def _of(cls, data: Exposures, inputs: Any, nproc: int) -> "Observation":
        """From facts that are already checked."""
        made = cls.__new__(cls)
        made.__setstate__((data, inputs, nproc))
        return made

    def _recipe(
        self, methods: Mapping[str, Method], options: dict[str, Any], processes: int = 0
    ) -> Recipe:
        data, names = self._data, ("ncomp", "algo", "algo_dict", "n_brightest")
        ncomp, algo, algo_dict, n_brightest = (options.pop(name, None) for name in names)
        if facts := sorted(options.keys() & signature(Observation).parameters.keys() - {"nproc"}):
            raise TypeError(f"{facts[0]} is a fact of the observation; give it to Observation")
        references: Any = data.references
        if references and callable(algo) and not is_vips(getattr(algo, "func", algo)):
            references = references.load().reshape(references.shape_given)
        options.setdefault("nproc", 1 if processes else self._nproc)
        recipe = as_recipe(methods, ncomp, algo, algo_dict, n_brightest, references, **options)
        if recipe.cube_ref is not None and data.references is None:
            raise TypeError("cube_ref is a fact of the observation; give it to Observation")
        check_recipe(recipe, processes, data.cube, data.angles, data.widths.min())
        return recipe.fitted_to(data)

    def _once(self, key: Any, make: Callable[[], Kind]) -> Kind:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @contextmanager
    def _working(self, verbose: bool) -> Iterator[None]:
        # A command shows progress and keeps the summaries to itself.
        with reporting(True) if verbose else nullcontext(), threaded(self._nproc):
            yield

    def _search(self, is_quiet: bool = False) -> Search:
        """The whitened search of the cube itself."""
        with collecting() if is_quiet else nullcontext():
            return self._once(
                "search", lambda: search(*stacked(self._data), self._kept.get("known", ()))
            )

    def _detection(self, recipe: Recipe, fap: float | None) -> tuple[Detection, Reduction]:
        reduction, (name,) = Reduction(self._data, recipe), recipe.methods
        if recipe.is_plain_search(name):
            maps = self._once("maps", lambda: whitened_maps(self._search(), self._data.scale))
        elif recipe.algorithm.function or recipe.algorithm.has_arrays:
            maps = maps_of(reduction, name)
        else:
            key = name, repr(recipe.parameters(name)), recipe.collapse
            reduction, maps = self._once(key, lambda: (reduction, maps_of(reduction, name)))
        # What the model thinks of the references does not bear on a map that VIP's RDI made.
        return detect(reduction, name, maps, fap, partial(self._search, True)), reduction

    def _detect(self, recipe: Recipe, fap: float | None, verbose: bool) -> DetectionResult:
        with self._working(verbose):
            return detection_result(*self._detection(recipe, fap), fap)

    def _points(self, data: Exposures, fap: float) -> Any:
        return point_sources(self._search(), data, fap)

    def _measured(self, places: Sequence[complex]) -> Measurement:
        """A fit that is kept serves again for the places that it was asked for, or found."""
        for kept in (one for one in self._kept.values() if isinstance(one, Measurement)):
            if kept.is_of(places):
                return kept
        return self._once(tuple(places), lambda: measure_sources(self._search(), places))

    def _without(self, found: Measurement) -> "Observation":
        if not found.estimates:
            return self

        def cleaned() -> Observation:
            made = self._of(less_sources(self._data, found), self._inputs, self._nproc)
            # Its search starts from the other sources, which need not be found again.
            made._kept["known"] = found.solution.sources[len(found.estimates) :]
            return made

        return self._once(id(found), cleaned)

    def _curve(
        self, recipe: Recipe, wanted: CurveRequest, remove: Any, verbose: bool
    ) -> CompletenessResult:
        data, clean, companions = self._data, self, None
        for radius in () if wanted.radii is None else wanted.radii:
            Experiment(data, recipe).azimuths(radius)
        with self._working(verbose):
            if isinstance(remove, bool | np.bool_):
                # The paper's rule would remove a peak of noise from every other cube.
                everywhere = replace(data, region=as_region(None, data.shape, data.fwhm))
                remove = self._points(everywhere, wanted.fap or _USUAL_FAP) if remove else None
            if remove is not None:
                found = self._measured(as_places(remove, data.shape, "remove"))
                companions, clean = checked_tables(data, found)[0], self._without(found)
            science, _ = clean._detection(recipe, wanted.fap)
            experiment = Experiment.of(clean._data, recipe)
            return contrast_curve(experiment, science, wanted, companions, self._nproc)

    def _announced(self, result: Any, plot: bool, verbose: bool) -> Any:
        if self._inputs is not None:
            result.parameters["inputs"] = dict(self._inputs)
        result._announce(plot, verbose)
        return result


def _facts_of(sequence: ADISequence) -> dict[str, Any]:
    """`Observation`'s arguments, from what the files say."""
    from astropy import units

    names = (
        "cube",
        "psf_template",
        "cube_ref",
        "wavelengths",
        "plsc",
        "epoch",
        "inputs",
        "transmission",
    )
    facts = {name: getattr(sequence, name) for name in names}
    facts["fwhm"] = None if "fwhm" in sequence.inputs["sources"] else sequence.fwhm
    facts["angle_list"] = sequence.angle_list * units.deg  # settled by now, however small they are
    if sequence.inputs["cxy"] is not None:  # the star's place is known, even if it is the middle
        facts["cxy"] = sequence.cxy or as_cxy(None, sequence.cube.shape)
    return facts
