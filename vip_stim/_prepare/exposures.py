"""All that is known of one observation, checked once."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.geometry import AIRY_FWHM, Array, Shape, field, field_radius, separations
from . import values
from .angles import as_angles, check_rotation
from .centring import as_cxy, recentred, recentred_mask, warn_if_off_centre
from .conditions import Transmission, as_fluxes, as_smear, as_transmission
from .cubes import Cube, as_cube, held_if_small, spread_over, view, warn_of_dim_frames
from .references import as_like, warn_of_repeated_frames
from .speckles import unknown_cutoff
from .spectra import as_spectrum, as_wavelengths, require_light, warn_if_speckles_disagree
from .templates import Template, as_templates, template_fwhm

LEAST_FRAMES = 5  # without references


@dataclass(frozen=True)
class Exposures:
    cube: Cube  # centred on the star, without frames that are all NaN; a view if it is large
    given: Cube  # as the user holds it
    live: Array  # which frames of `given` are in `cube`
    constant: Array  # (channel, y, x): pixels that never change, such as a saturated core
    scale: float  # what to divide the cube by, so that its squares fit single precision
    angles: Array  # degrees
    widths: Array  # the FWHM of each channel
    fwhm_origin: str  # "given", "the template" or "the speckles"
    templates: list[Template] | None
    region: Array  # where to search
    inner: float  # the least separation in it that the user allows
    has_mask_image: bool
    references: Cube | None
    wavelengths: Array | None
    spectrum: Array | None  # a companion's expected flux in each channel, if it was given
    cxy: tuple[float, float] | None  # where the star was, if the user said
    starphot: Array | None  # by channel and frame; either axis may have length 1
    transmission: Transmission
    smear: Array | None  # degrees turned during each exposure
    plsc: float | None
    epoch: float | None
    jy_per_unit: float | None  # janskys for a value of 1 in one pixel
    weighs_light: bool = True  # a search gives a frame under cloud less weight, by `starphot`
    # What is made from these facts once, and holds for the copies that `with_cube` makes too.
    derived: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def fwhm(self) -> float:
        return float(self.widths.mean())

    @property
    def shape(self) -> Shape:
        return self.cube.shape

    @property
    def scales(self) -> Array | None:
        """Each channel's wavelength over the shortest."""
        return None if self.wavelengths is None else self.wavelengths / self.wavelengths.min()

    @property
    def assumed_spectrum(self) -> Array | None:
        """What weights the channels in a search; None leaves that to their noise."""
        is_flat = self.spectrum is None and self.wavelengths is not None
        return np.ones(self.shape[0]) if is_flat else self.spectrum

    @property
    def unit_flux(self) -> Array:
        """Each channel's flux for a companion of level 1: a contrast if `starphot` is known."""
        star = np.ones(1) if self.starphot is None else self.starphot.mean(axis=1)
        star = np.broadcast_to(star, self.shape[0])
        return star if self.spectrum is None else self.spectrum * star.mean()

    def with_cube(self, cube: Array) -> "Exposures":
        """With other values in the place of `cube`'s."""
        return replace(self, cube=Cube(cube))

    def detached(self) -> "Exposures":
        """With copies of the user's arrays, unless they are large."""
        is_as_given = self.cxy is None and self.live.all()
        given = self.cube if is_as_given else held_if_small(self.given)
        return replace(
            self, given=given, references=self.references and held_if_small(self.references)
        )

    def with_opposite_angles(self) -> "Exposures":
        return replace(self, angles=-self.angles)

    def merged(self) -> "Exposures":
        """For residuals whose channels mSDI has merged."""
        middle, widths = int(np.abs(self.widths - self.fwhm).argmin()), np.array([self.fwhm])
        templates = self.templates and self.templates[middle : middle + 1]
        changes: Any = dict.fromkeys(("wavelengths", "spectrum", "starphot"))
        return replace(self, widths=widths, templates=templates, derived={}, **changes)

    def parameters(self) -> dict[str, Any]:
        """For a result's record."""
        spectrum = self.assumed_spectrum
        return {
            "fwhm": self.fwhm,
            "inner_radius": float(separations(self.shape)[self.region].min()),
            "n_pixels": int(self.region.sum()),
            "n_channels": self.shape[0],
            "n_frames": self.shape[1],
            "rotation": float(np.ptp(self.angles)),
            "cxy": self.cxy,
            "wavelengths": None if self.wavelengths is None else self.wavelengths.tolist(),
            "spectrum": None if spectrum is None else spectrum.tolist(),
            "n_references": 0 if self.references is None else self.references.shape[1],
            "plsc": self.plsc,
            "epoch": self.epoch,
            "fwhm_origin": self.fwhm_origin,
            "psf_template": "none" if self.templates is None else "given",
            "starphot": None if self.starphot is None else self.starphot.squeeze().tolist(),
            "transmission": self.transmission.record(),
            "smear": None if self.smear is None else float(self.smear.mean()),
        }


def as_exposures(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    psf_template: Any,
    check_memory: Callable[[Cube, Array, float], None],
    holds_star: bool = True,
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
    jy_per_unit: float | None = None,
) -> Exposures:
    """Check everything, cheapest first. Unless it `holds_star`, the cube may be residuals.

    `check_memory` gets the cube, its angles and the least FWHM before the cube is read.
    """
    given = frames = as_cube(cube, least=1)
    (channels, count), must_turn = given.shape[:2], cube_ref is None
    plsc, epoch = values.plate_scale(plsc), None if epoch is None else values.as_epoch(epoch)
    if must_turn:
        require_enough_frames(given.shape)
    references = None if cube_ref is None else as_like(cube_ref, given)
    if cxy is not None:
        cxy = as_cxy(cxy, given.shape)
        frames, references = recentred(given, cxy), references and recentred(references, cxy)
        mask = recentred_mask(mask, cxy) if np.shape(mask)[-2:] == given.shape[2:] else mask
    angles = as_angles(angle_list, count, must_rotate=must_turn)
    wavelengths, spectrum = as_wavelengths(wavelengths, channels), as_spectrum(spectrum, channels)
    wavelengths = wavelengths if channels > 1 else None
    scales = None if wavelengths is None else wavelengths / wavelengths.min()
    widths, origin = _widths(fwhm, psf_template, frames, references, scales)
    region = as_region(mask, frames.shape, float(widths.mean()))
    templates = (
        None
        if psf_template is None
        else as_templates(psf_template, widths, scales is not None, origin == "the template")
    )
    if must_turn:
        check_rotation(angles, float(widths.mean()), region)
    star = None if starphot is None else as_fluxes(starphot, "starphot", given.shape)
    dimming = as_transmission(transmission, given.shape, cxy)
    check_memory(frames, angles, float(widths.min()))

    frames.require_frames(LEAST_FRAMES if must_turn else 1, angles if must_turn else None)
    if frames.survey.constant.all():
        raise ValueError("the cube's frames are all the same")
    live = np.asarray(frames.survey.live_frames.any(axis=0))
    star = star if star is None or star.shape[1] == 1 else star[:, live]
    if star is not None and star.min() <= 0:
        raise ValueError(f"starphot must be positive, not {star.min():g}")
    shape, has_image = (channels, int(live.sum()), *frames.shape[2:]), np.ndim(mask) > 0
    inner = (
        0 if has_image else widths.mean() if mask is None else values.number(mask, "mask", "pix")
    )
    kept = view(partial(_read, frames, np.flatnonzero(live)), shape, frames.float_type)
    found = Exposures(
        held_if_small(frames if live.all() else kept),
        given,
        live,
        frames.survey.constant,
        frames.survey.scale,
        angles[live],
        widths,
        origin,
        templates,
        region,
        float(inner),
        has_image,
        references,
        wavelengths,
        spectrum,
        cxy,
        star,
        dimming,
        as_smear(smear, live),
        plsc,
        epoch,
        jy_per_unit,
    )
    if (assumed := found.assumed_spectrum) is not None:
        require_light(frames, assumed)
    if holds_star:
        warn_of_dim_frames(frames)
    warn_of_repeated_frames(frames)
    if cxy is None and holds_star:
        warn_if_off_centre(found.cube, widths)
    if scales is not None:
        warn_if_speckles_disagree(frames, scales, "wavelengths")
    return found


def require_enough_frames(shape: Shape) -> None:
    if shape[1] < LEAST_FRAMES:
        raise ValueError(
            f"cube has too few frames: {shape[1]}, and at least {LEAST_FRAMES} are needed"
            + "; its axes are read as (channel, time, y, x)" * (shape[0] > 1)
            + ". With cube_ref, method='whitened' needs only one, and no algo"
        )


def _widths(
    fwhm: Any, psf_template: Any, frames: Cube, references: Cube | None, scales: Array | None
) -> tuple[Array, str]:
    """Each channel's FWHM, and where it came from. A single one is the shortest wavelength's."""
    origin, channels = "given", frames.shape[0]
    if fwhm is None and psf_template is not None:
        fwhm, origin = template_fwhm(psf_template, channels), "the template"
    elif fwhm is None:
        tried = spread_over(channels, channels if scales is None else 5)
        cutoffs = np.array([unknown_cutoff(frames, references, c) for c in tried], float)
        if not (is_known := np.isfinite(cutoffs)).any():
            raise ValueError(
                "the speckles do not show the telescope's resolution, as when they are faint or "
                "the pixels are coarse; give fwhm (--fwhm) in pixels, or psf_template (--psf)"
            )
        known, origin = AIRY_FWHM / cutoffs[is_known], "the speckles"
        if scales is None:
            fwhm = np.interp(tried, tried[is_known], known)
        else:
            fwhm = np.median(known / scales[tried[is_known]])
    widths = as_fwhm(fwhm, frames.shape)
    if scales is not None and np.size(fwhm) == 1:
        widths = as_fwhm(widths * scales, frames.shape)
    return widths, origin


def _read(cube: Cube, kept: Array, channel: int, frames: slice) -> Array:
    """Some of the kept frames, read in unbroken runs."""
    wanted = kept[frames]
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1) if wanted.size else []
    blocks = [cube.read(channel, slice(run[0], run[-1] + 1)) for run in runs]
    return (
        blocks[0] if len(blocks) == 1 else np.concatenate([cube.read(channel, slice(0)), *blocks])
    )


def as_fwhm(fwhm: Any, shape: Shape) -> Array:
    """The FWHM in pixels of each channel of a (channel, time, y, x) cube."""
    widths = values.finite(fwhm, "fwhm", "pix")
    if values.as_floats(fwhm, "fwhm").squeeze().ndim > 1:
        raise ValueError("fwhm is an image; are fwhm and psf_template in each other's places?")
    if len(widths) not in (1, shape[0]):
        raise ValueError(f"fwhm has {len(widths)} values but the data have {shape[0]} channel(s)")
    if widths.min() < 1:
        raise ValueError(f"fwhm is in pixels and must be at least 1, not {widths.min():g}")
    if 2 * widths.max() > field_radius(shape):
        raise ValueError(
            f"fwhm of {widths.max():g} px is too large for frames of {shape[-2]}×{shape[-1]} "
            "pixels, which must be at least 4 FWHM wide"
        )
    return np.broadcast_to(widths, shape[0]).copy()


def as_region(mask: Any, shape: Shape, fwhm: float | None = None) -> Array:
    """Where to search: outside a radius (by default `fwhm`), or where an array is true."""
    if mask is None:
        mask = fwhm or 0
    array = values.as_floats(mask, "mask", "pix")
    if array.ndim == 0:
        if not array >= 0:
            raise ValueError(f"mask is an inner radius and cannot be {float(array):g}")
        if fwhm is not None and 0 < array < 1:
            raise ValueError(
                f"mask is an inner radius in pixels, and {float(array):g} hides nothing"
            )
        wanted = separations(shape) >= array
    elif array.squeeze().shape != shape[-2:]:
        raise ValueError(f"mask has shape {array.shape} but the frames have shape {shape[-2:]}")
    else:
        wanted = np.nan_to_num(array.squeeze()) != 0
    region = wanted & field(shape)
    if not region.any():
        raise ValueError(
            f"mask leaves no pixel to search in a field of radius {field_radius(shape)} px"
        )
    return region


def as_annulus(radius: Any, shape: Shape) -> Array:
    """The disc within a radius, or the annulus between two."""
    inner, outer = values.interval(radius, "radius", "pix")
    distance = separations(shape)
    wanted = (distance >= (inner if np.size(radius) == 2 else 0)) & (distance <= outer)
    if not wanted.any():
        raise ValueError(f"radius {radius} holds no pixel of a {shape[-2]}×{shape[-1]} frame")
    return wanted


def as_places(candidates: Any, shape: Shape, name: str = "candidates") -> list[complex]:
    """Each position as x + iy from the star. A result stands for its table."""
    table = getattr(candidates, "candidates", getattr(candidates, "companions", candidates))
    wanted = f"{name} must be a table with the columns x and y, or (x, y) pairs"
    if hasattr(table, "keys") or getattr(getattr(table, "dtype", None), "names", None):
        try:
            columns = table["x"], table["y"]
        except (KeyError, ValueError):
            raise ValueError(f"{wanted}; it lacks those columns") from None
        x, y = (values.as_floats(column, name, "pix").ravel() for column in columns)
        if len(x) != len(y):
            raise ValueError(f"{name} has {len(x)} values of x but {len(y)} of y")
    else:
        pairs = values.as_floats(table, name, "pix")
        if pairs.size and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
            raise ValueError(f"{wanted}, not of shape {pairs.shape}")
        x, y = pairs.reshape(-1, 2).T
    if not np.isfinite([x, y]).all():
        raise ValueError(f"{name} has positions that are NaN or infinite")
    return (x - shape[-1] // 2 + 1j * (y - shape[-2] // 2)).tolist()


def numbers_of(candidates: Any, count: int) -> list[int]:
    """A table's own numbers for its rows, if it has them."""
    table = getattr(candidates, "candidates", getattr(candidates, "companions", candidates))
    try:
        found = [int(number) for number in table["candidate"]]
    except (KeyError, ValueError, TypeError, IndexError):
        found = []
    return found if len(set(found)) == len(found) == count else list(range(count))
