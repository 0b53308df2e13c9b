"""How maps are to be made: the methods, the subtraction, the derotation, and whether that fits.

Estimates of memory are within a factor 2 of the peak.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.geometry import Array
from .._base.messages import AngleWarning, StimWarning, warn
from .._kernels.pca import solver_bytes
from .._prepare import values
from .._prepare.angles import check_rotation, count_distinct, require_rotation
from .._prepare.binning import bins_of
from .._prepare.centring import recentred, recentred_mask
from .._prepare.cubes import Cube, check_memory, is_large
from .._prepare.exposures import Exposures, require_enough_frames
from .._prepare.references import MOST_FRAMES, as_like, require_own_references
from .._prepare.spectra import warn_if_speckles_disagree
from .algorithms import CUBE_OPTIONS, Algorithm, as_algorithm, most_components
from .methods import METHODS, Method
from .reduction import for_cube, for_frames, working_scale
from .trajectories import COLLAPSES, ROT_OPTIONS, Rotation

# Measured: the single-precision cubes that each algorithm holds at its peak.
_CUBES = {
    "pca": 9,
    "pca_annular": 8,
    "median_sub": 7,
    "xloci": 9,
    "nmf": 13,
    "nmf_annular": 16,
    "ipca": 32,
}
_USERS_CUBES = 4


@dataclass(frozen=True)
class Recipe:
    """`as_recipe` checks it before the cube is read, and `fitted_to` against the cube."""

    methods: Mapping[str, Method]
    ncomps: Mapping[str, Any]  # by method: as given, and once fitted to a cube a tuple
    algorithm: Algorithm
    rotation: Rotation
    collapse: str  # of the processed frame
    n_brightest: int | None
    repeated_fwhm: Any  # that of `algo_dict`
    unit: float = 1.0  # what the cube is divided by before the subtraction

    @property
    def cube_ref(self) -> Any:
        """None too if they go to a user's function, which may mean anything by that name."""
        return None if self.algorithm.function else self.algorithm.options.get("cube_ref")

    @property
    def is_only_model(self) -> bool:
        """Whether no map needs a subtraction before it, or needs the field to turn."""
        uses_model = all(method.uses_model for method in self.methods.values())
        return uses_model and self.cube_ref is not None and self.algorithm.is_plain_pca

    def subtracts(self, name: str) -> bool:
        """Whether the user asked for a subtraction before the model."""
        has_ncomp = self.ncomps[name][-1] is not None and self.cube_ref is None
        return has_ncomp or not self.algorithm.is_plain_pca

    def is_plain_search(self, name: str) -> bool:
        """Whether a method is the whitened search of the cube itself, with its own frame."""
        is_plain = self.algorithm.is_plain_pca and self.ncomps[name] == (None,)
        return self.methods[name].uses_model and is_plain and self.collapse == "mean"

    def chosen_ncomps(self, most: int, has_wavelengths: bool = False) -> dict[str, Any]:
        """Each method's; by default up to `most`."""
        found = {}
        for name, method in self.methods.items():
            given = self.ncomps.get(name)
            # Where wavelengths remove the speckles, more components only take from a planet.
            is_spectral = method.uses_model and has_wavelengths and _is_adi(self.algorithm)
            if method.uses_model and self.algorithm.is_plain_pca and given is None:
                found[name] = (None,)  # the model needs no subtraction
            else:
                found[name] = _ncomps(
                    name, method, given, self.algorithm, 1 if is_spectral else most
                )
        return found

    def fitted_to(self, data: Exposures) -> "Recipe":
        self._require_agreement(data)
        algorithm, unit = _on_exposures(self.algorithm, data), data.scale
        if not self.is_only_model:  # or a large library stays where it is
            unit = working_scale(data.scale, algorithm)
            algorithm = for_frames(for_cube(algorithm, data.given, unit), data.live)
        if data.wavelengths is not None and not any(m.uses_model for m in self.methods.values()):
            warn(
                "only method='whitened' uses wavelengths to tell speckles from planets", StimWarning
            )
        if algorithm.function is None and "scale_list" in algorithm.options:
            warn_if_speckles_disagree(data.cube, 1 / algorithm.options["scale_list"], "scale_list")
        (channels, count), distinct = data.shape[:2], count_distinct(data.angles)
        most = sensible_ncomp(algorithm, data.angles, channels)
        ncomps = self.chosen_ncomps(most, data.wavelengths is not None)
        for least, *others in ncomps.values():
            for ncomp in filter(lambda n: n is not None, (least, *others)):
                algorithm.check_ncomp(ncomp, count, channels)
            is_pca = _is_adi(algorithm) and algorithm.name == "pca"
            if is_pca and values.is_integer(least) and least >= distinct:
                warn(
                    f"with only {distinct} distinct angles, ncomp={least} can subtract a planet "
                    f"whole; use ncomp={max(distinct // 2, 1)}, or leave it out",
                    AngleWarning,
                )
        return replace(self, algorithm=algorithm, ncomps=ncomps, unit=unit)

    def parameters(self, method: str | None = None) -> dict[str, Any]:
        """For a result's record. Without `method`, ``ncomp`` is by method."""
        options = {
            key: f"array of shape {value.shape}" if getattr(value, "ndim", 0) > 1 else value
            for key, value in self.algorithm.options.items()
            if not (key == "cube_ref" and self.is_only_model)
        }
        ncomps = {name: n[0] if len(n) == 1 else n for name, n in self.ncomps.items()}
        return {
            "algo": self.algorithm.name,
            "algo_dict": options,
            "ncomp": (ncomps[method] if method else ncomps) if self.algorithm.takes_ncomp else None,
            "n_brightest": self.n_brightest,
            "imlib": self.rotation.imlib,
            "rot_options": dict(self.rotation.options),
        }

    def _require_agreement(self, data: Exposures) -> None:
        star = (data.shape[-1] // 2, data.shape[-2] // 2)
        if tuple(self.rotation.options.get("cxy", star)) != star:
            raise ValueError(
                f"cxy would move only the rotation here; give it to stim_detect itself, or "
                f"shift the star to x, y = {star}"
            )
        if self.repeated_fwhm is not None:
            again = values.finite(self.repeated_fwhm, "fwhm", "pix").mean()
            if not np.isclose(again, [data.fwhm, data.widths.min()]).any():
                raise ValueError("algo_dict has a fwhm that differs from the argument; keep one")
        if data.references is not None and any(m.uses_model for m in self.methods.values()):
            require_own_references(data.references, data.cube)
        if data.references is not None and not self.is_only_model:
            require_enough_frames(data.shape)
            require_rotation(data.angles)
            check_rotation(data.angles, data.fwhm, data.region)


def as_recipe(
    methods: Mapping[str, Method],
    ncomp: Any = None,
    algo: Any = None,
    algo_dict: Mapping[str, Any] | None = None,
    n_brightest: Any = None,
    cube_ref: Any = None,
    /,
    **rot_options: Any,
) -> Recipe:
    values.refuse_unknown(
        rot_options, ROT_OPTIONS, "this function (the algorithm's go in algo_dict)"
    )
    given = dict(algo_dict or {})
    if ncomp is not None and "ncomp" in given:
        raise ValueError("ncomp is given both as an argument and in algo_dict; keep one")
    if cube_ref is not None:
        if given.get("cube_ref") is not None:
            raise ValueError("cube_ref is given both as an argument and in algo_dict; keep one")
        given["cube_ref"] = cube_ref
    ncomp, fwhm = given.pop("ncomp", ncomp), given.pop("fwhm", None)
    ncomps = ncomp if isinstance(ncomp, Mapping) else dict.fromkeys(methods, ncomp)
    values.refuse_unknown(ncomps, methods, "ncomp, a dict by method")
    n_brightest = None if n_brightest is None else values.count(n_brightest, "n_brightest")
    algorithm = as_algorithm(algo, given)
    # Options that VIP would apply after the subtraction are applied here.
    later = {} if algorithm.function else algorithm.options
    if unused := sorted(later.keys() & {"smooth", "weights"}):
        raise ValueError(f"{unused[0]} acts on VIP's final frame, which is not used here; drop it")
    rotation = Rotation.parse(
        {key: later[key] for key in ROT_OPTIONS if key in later} | rot_options
    )
    collapse = values.choice(later.get("collapse", "mean"), "collapse", COLLAPSES)
    return Recipe(methods, ncomps, algorithm, rotation, collapse, n_brightest, fwhm)


def _on_exposures(algorithm: Algorithm, data: Exposures) -> Algorithm:
    """Move the options that are in the frames' pixels as the frames were moved."""
    if algorithm.function is not None:
        return algorithm
    options, cxy, (ny, nx) = dict(algorithm.options), data.cxy, data.shape[2:]
    if data.references is not None:
        options["cube_ref"] = data.references
    if cxy is not None and "cube_sig" in options:
        options["cube_sig"] = recentred(as_like(options["cube_sig"], data.given, "cube_sig"), cxy)
    if cxy is not None and "source_xy" in options:
        x, y = options["source_xy"]
        options["source_xy"] = (round(x - cxy[0] + nx // 2), round(y - cxy[1] + ny // 2))
    if cxy is not None and "mask_rdi" in options:
        masks = options["mask_rdi"]
        moved = [recentred_mask(one, cxy).astype(float) for one in np.reshape(masks, (-1, ny, nx))]
        options["mask_rdi"] = tuple(moved) if np.ndim(masks) > 2 else moved[0]
    return replace(algorithm, options=options)


def sensible_ncomp(algorithm: Algorithm, angles: Array, channels: int) -> int:
    """The most components that a default may take.

    A companion looks different at each angle, so PCA can spend one on each and subtract it whole.
    """
    if algorithm.function is not None or _is_adi(algorithm):
        return max(count_distinct(angles) // 2, 1)
    return most_components(algorithm.name, algorithm.options, len(angles), channels)


def _is_adi(algorithm: Algorithm) -> bool:
    return algorithm.function is None and not algorithm.options.keys() & {"cube_ref", "scale_list"}


def _ncomps(name: str, method: Method, given: Any, algorithm: Algorithm, most: int) -> Any:
    combines = len(method.ncomps) > 1
    if not algorithm.takes_ncomp:
        return (None,)
    given = algorithm.own_ncomp if given is None else given
    if given is None:
        fitting = tuple(n for n in method.ncomps if n <= most)
        return fitting or (tuple(sorted({-(-most // 2), most})) if combines else (most,))
    if np.ndim(given) == 0 or (isinstance(given, tuple) and not combines and algorithm.by_annulus):
        return (given,)
    ncomps = tuple(sorted({values.count(n, "ncomp") for n in given}))
    if len(ncomps) != 1 and not (combines and ncomps):
        raise ValueError(
            f"method {name!r} takes one ncomp, not {list(given)}; only 'whitened' and 'slimask' "
            "combine several, and roc_stim takes a dict by method"
        )
    return ncomps


def check_recipe(recipe: Recipe, processes: int, frames: Cube, angles: Array, fwhm: float) -> None:
    """Each of the `processes` injects into its own copy of the cube."""
    ncomps, algorithm = recipe.chosen_ncomps(max(frames.shape[1] // 2, 1)), recipe.algorithm
    whitening = _whitening_bytes(frames, angles, fwhm, recipe.cube_ref is not None)
    # A large cube stays where it is, unless workers must be sent it.
    shared = 0 if recipe.is_only_model else _option_bytes(frames, algorithm)
    shared += _bytes(frames) * (processes > 1 or not is_large(frames.shape))
    each = max(_method_bytes(frames, recipe, name, n, whitening) for name, n in ncomps.items())
    needed = shared + (each + _bytes(frames) * (processes > 0)) * max(processes, 1)
    job = f"this reduction in {processes} processes" if processes > 1 else "this reduction"
    check_memory(needed, frames.shape, job)


def _whitening_bytes(frames: Cube, angles: Array, fwhm: float, has_references: bool) -> float:
    channels, _, ny, nx = frames.shape
    count = bins_of(angles, fwhm, frames.shape).max() + 1 + (MOST_FRAMES + 2) * has_references
    pixels, coarse = count * ny * nx, min(2.5 / fwhm, 1) ** 2
    # The stack, a copy without the sources, and a few whitened ones. Then one channel at work.
    each = (8 if frames.float_type is np.float32 else 13) + 14 * coarse
    return channels * pixels * each + 16 * pixels + 500 * ny * nx + 2 * _block_bytes(frames)


def residual_cube_bytes(frames: Cube, algorithm: Algorithm, ncomp: Any) -> float:
    working = _subtraction_bytes(frames, algorithm, ncomp)
    return _option_bytes(frames, algorithm) + max(working, _bytes(frames) + _block_bytes(frames))


def _method_bytes(frames: Cube, recipe: Recipe, name: str, ncomps: Any, whitening: float) -> float:
    channels, _, ny, nx = frames.shape
    method, algorithm, single = recipe.methods[name], recipe.algorithm, 4 * frames.size
    working = max(_subtraction_bytes(frames, algorithm, ncomp) for ncomp in ncomps)
    shortcut = all(map(algorithm.has_shortcut, ncomps))
    if method.uses_model:
        is_plain = algorithm.is_plain_pca and (recipe.is_only_model or ncomps == (None,))
        return whitening if is_plain else max(whitening, working) + single
    mapping = single * (not shortcut or not is_large(frames.shape)) + _block_bytes(frames)
    if method.needs_median or recipe.collapse == "median":
        mapping += single // channels
    if method == METHODS["snr"]:  # its apertures' weights, of which it keeps only so much
        mapping += min(30 * min(ny, nx) ** 3, 300_000_000)
    if method not in METHODS.values():  # a user's, which is given whole cubes
        mapping += 2 * single
    # Images: the rotation's, each ncomp's statistics for both signs, and the components.
    images = 30 + channels * (6 * len(ncomps) + (max(ncomps) if shortcut else 0))
    return max(working, mapping + 8 * images * ny * nx)


def _subtraction_bytes(frames: Cube, algorithm: Algorithm, ncomp: Any) -> float:
    channels, n_frames, ny, nx = frames.shape
    if algorithm.function is None and "cube_ref" in algorithm.options:
        n_frames = max(_size(algorithm.options["cube_ref"]) // (channels * ny * nx), 1)
    if algorithm.has_shortcut(ncomp):
        most = int(np.clip(ncomp, 1, n_frames))  # it is checked later
        solver = solver_bytes(n_frames, ny * nx, most, _bytes(frames) // frames.size)
        return solver + 8 * most * ny * nx * (channels - 1)
    cubes: float = _USERS_CUBES if algorithm.function else _CUBES[algorithm.name]
    cubes *= 0.7 if "scale_list" in algorithm.options else 1  # the channels are merged early
    # About half of those are in double precision whatever the cube's type.
    whole = cubes * (_bytes(frames) + 4 * frames.size) / 2 + 3 * _option_bytes(frames, algorithm)
    return whole if algorithm.mixes_channels else whole / channels + _bytes(frames) * (channels > 1)


def _option_bytes(frames: Cube, algorithm: Algorithm) -> int:
    """Our clean copies of the reference and signal cubes."""
    keys = () if algorithm.function else algorithm.options.keys() & CUBE_OPTIONS
    return sum(_size(algorithm.options[key]) for key in keys) * _bytes(frames) // frames.size


def _size(cube: Any) -> int:
    data = values.data_of(cube)
    return sum(map(_size, data)) if isinstance(data, list) else int(np.size(data))


def _bytes(frames: Cube) -> int:
    return frames.size * np.dtype(frames.float_type).itemsize


def _block_bytes(frames: Cube) -> int:
    """The frames being read, in both precisions."""
    return 20 * min(frames.size // frames.shape[0], max(250_000, frames.shape[2] * frames.shape[3]))
