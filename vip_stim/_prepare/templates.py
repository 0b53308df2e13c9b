"""Off-axis PSF templates: their centre, width, noise and flux in a one-FWHM aperture."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from .._base.geometry import (
    MEDIAN_PER_SIGMA,
    SIGMA_PER_FWHM,
    Array,
    aperture,
    distances,
    separations,
    to_odd_square,
)
from .._base.messages import StimWarning, warn
from .._kernels.stamps import add_stamps
from . import values

_CENTRE_TOLERANCE = 0.03  # pixels: a Gaussian fit is no more exact
_FLUX_TOLERANCE = 0.1  # VIP's normalize_psf leaves alone a flux this near to 1
_AT_ODDS = 1.4  # times `fwhm` or less than it; fits of real PSFs stay within 1.2
_FAINT = 15  # peak over pixel noise, below which another channel's image is the better guide
_FLAT, _WINGS = 0.003, 0.1  # of the peak: a level that is harmless, and the most wings at one FWHM


class Core(NamedTuple):
    x: float
    y: float
    fwhm: float


class Template(NamedTuple):
    """What was seen of one channel's PSF, on the pixels that it came on."""

    image: Array  # without its background, and divided by its flux
    core: Core
    zoom: float = 1.0  # the channel's FWHM over that of the one which lent it this image

    def centred(self) -> Array:
        """Odd and square, with the core on its middle pixel."""
        square = to_odd_square(self.image)
        shift = np.array(self.image.shape) // 2 - np.array([self.core.y, self.core.x])
        if np.abs(shift).max() < _CENTRE_TOLERANCE:
            return square
        moved = np.zeros((1, *square.shape))
        add_stamps(moved, np.pad(square, 1), np.ones(1), np.array([complex(*shift[::-1])]))
        return moved[0]


def as_images(psf_template: ArrayLike, n_channels: int | None = None) -> Array:
    """The template as (channel, y, x); one image serves every channel."""
    images = values.as_floats(psf_template, "psf_template")
    # SPHERE's pipelines give (channel, exposure, y, x).
    is_repeated = images.ndim == 4 and len(images) in (n_channels or len(images), 1)
    is_repeated &= n_channels is None or images.shape[:2] != (1, n_channels)
    images = (images.mean(axis=1) if is_repeated else images).squeeze()
    if images.ndim not in (2, 3) or min(images.shape[-2:]) < 3:
        raise ValueError(
            "psf_template must be one image, or one a channel, of at least 3×3 pixels; "
            f"its shape is {np.shape(psf_template)}"
        )
    images = images.reshape(-1, *images.shape[-2:])
    if n_channels is not None and len(images) not in (1, n_channels):
        raise ValueError(
            f"psf_template has {len(images)} images but cube has {n_channels} channel(s); "
            "give one image, or one a channel"
        )
    if not np.isfinite(images).all():
        raise ValueError("psf_template has NaN or infinite pixels; crop or repair it")
    if not (images.max(axis=(1, 2)) > np.maximum(-images.min(axis=(1, 2)), 0)).any():
        raise ValueError("psf_template has no positive peak")
    return np.broadcast_to(images, (n_channels or len(images), *images.shape[1:]))


def as_templates(
    psf_template: ArrayLike, widths: Array, is_magnified: bool = False
) -> list[Template]:
    """One for each FWHM. If it `is_magnified`, a single image is that of the narrowest.

    A channel whose image is too faint or is no point source borrows the nearest good one.
    """
    images = as_images(psf_template, len(widths))
    lenders = np.arange(len(widths))
    if is_magnified and len(as_images(psf_template)) == 1:
        lenders[:] = widths.argmin()
    elif len(widths) > 1:
        clarity = np.array([_clarity(image) for image in images])
        good = np.flatnonzero((clarity >= min(_FAINT, clarity.max() / 2)) & (clarity > 0))
        if 0 < len(good) < len(widths):
            lenders = good[np.abs(lenders[:, None] - good).argmin(axis=1)]
            poor = values.listing(np.setdiff1d(np.arange(len(widths)), good))
            warn(
                f"psf_template is too faint, or no point source, in channel(s) {poor}; the "
                "nearest good channel's image is used there, scaled to their FWHM",
                StimWarning,
            )
    used = np.unique(lenders)
    own = dict(zip(used, _normalised(images[used], widths[used]), strict=True))
    ratio = max((own[i].core.fwhm / widths[i] for i in used), key=lambda one: abs(np.log(one)))
    if not 1 / _AT_ODDS < ratio < _AT_ODDS:
        warn(
            f"psf_template is {ratio:.2g} times as wide as fwhm says, so companions will be lost "
            "or their fluxes wrong; is fwhm in pixels, and is the template sampled as the "
            "frames are?",
            StimWarning,
        )
    return [
        own[i]._replace(zoom=width / widths[i]) for i, width in zip(lenders, widths, strict=True)
    ]


def as_psf(psf_template: ArrayLike, n_channels: int, fwhm: Array | None = None) -> Array:
    """Centred templates, (channel, y, x), as VIP injects them. Without `fwhm`, it is fitted."""
    templates = _normalised(as_images(psf_template, n_channels), fwhm)
    return np.array([template.centred() for template in templates])


def template_fwhm(psf_template: ArrayLike, n_channels: int) -> Array:
    """That of each image; a faint one gets its neighbours'."""
    as_images(psf_template, n_channels)
    images = as_images(psf_template)
    clarity = np.array([_clarity(image) for image in images])
    good = np.flatnonzero(clarity >= min(_FAINT, clarity.max() / 2))
    widths = [fit_core(images[i] - background(images[i])).fwhm for i in good]
    return np.interp(np.arange(len(images)), good, widths)


def star_fluxes(psf_template: ArrayLike, widths: Array) -> Array:
    """Each image's flux in a one-FWHM aperture, without its background."""
    images = (image - background(image) for image in as_images(psf_template, len(widths)))
    centred = (Template(image, fit_core(image)).centred() for image in images)
    return np.array([aperture_flux(*pair) for pair in zip(centred, widths, strict=True)])


def _normalised(images: Array, fwhm: Array | None) -> list[Template]:
    """With unit flux in one FWHM. Without `fwhm`, one that VIP normalised is left as it is."""
    templates, skies = [], []
    for channel, image in enumerate(images):
        sky = background(image)
        try:
            given = Template(image - sky, fit_core(image - sky))
        except ValueError as error:
            raise ValueError(f"{error}" + f", in channel {channel}" * (len(images) > 1)) from None
        skies.append(sky / (image.max() - sky))
        moved = given.centred()
        flux = aperture_flux(moved, given.core.fwhm if fwhm is None else fwhm[channel])
        if fwhm is None:
            flux = 1 if _is_normalised(to_odd_square(given.image), moved, given.core.fwhm) else flux
        templates.append(Template(given.image / flux, given.core))
    if sky := max(skies, key=abs):
        warn(
            f"psf_template sits on a background of {sky:.1%} of its peak, which was subtracted; "
            "check that starphot does not include it",
            StimWarning,
        )
    return templates


def pixel_noise(image: Array) -> float:
    """The deviation of white noise, from what is too sharp for a PSF in most of the pixels."""
    sharp = np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6  # the filter's norm
    return float(np.median(np.abs(sharp)) / MEDIAN_PER_SIGMA)


def _clarity(image: Array) -> float:
    """Its peak over its noise, or 0 if it is no point source."""
    try:
        fit_core(image := image - background(image))
    except ValueError:
        return 0
    return float(image.max() / max(pixel_noise(image), 1e-6 * image.max()))


def background(image: Array) -> float:
    """The level of a template's outskirts, unless a PSF's own wings could be as high."""
    level = np.median(image) if image.size > 100 else 0
    middle = np.unravel_index(ndimage.gaussian_filter(image, 1.0).argmax(), image.shape)
    fwhm = 2 * np.sqrt((image > (image.max() + level) / 2).sum() / np.pi) or np.inf
    radius = distances(image.shape, middle[1], middle[0]) / fwhm
    outer = radius >= max(np.quantile(radius, 0.7), 2)
    if outer.sum() < 12:
        return 0
    level, wings = np.median(image[outer]), _WINGS / np.median(radius[outer]) ** 2
    uncertainty = _FLAT * (image.max() - level) + 4 * np.std(image[outer]) / np.sqrt(outer.sum())
    return 0 if -uncertainty < level < uncertainty + wings * (image.max() - level) else float(level)


def _is_normalised(image: Array, moved: Array, fitted: float) -> bool:
    """Whether the template has unit flux in the aperture of some FWHM, which may not be ours."""
    flux = aperture_flux(moved, fitted)
    if abs(flux - 1) <= _FLUX_TOLERANCE:
        return True
    widths = np.linspace(2, len(image), 2 * len(image))  # no sampled PSF is narrower
    excess = np.array([aperture_flux(image, width) - 1 for width in widths])
    has_unit_sum = abs(image.sum() - 1) < 1e-6
    if has_unit_sum or excess[0] > _FLUX_TOLERANCE or excess.max() < -_FLUX_TOLERANCE:
        return False
    if excess[0] < 0 < excess.max():
        width = optimize.brentq(
            lambda w: aperture_flux(image, w) - 1, 2, widths[np.argmax(excess > 0)]
        )
        if abs(aperture_flux(image, round(width, 2)) - 1) < 1e-6:  # too exact for chance
            return True
    else:
        width = widths[np.abs(excess).argmin()]
    warn(
        f"psf_template may have been normalised for a FWHM of {width:.2f} px, but it fits "
        f"{fitted:.2f} px and is rescaled to that, by {1 / flux:.3f}; give fwhm to settle it",
        StimWarning,
    )
    return False


def gaussian_psf(fwhm: Array) -> Array:
    """A Gaussian template for each FWHM."""
    side = 2 * int(np.ceil(2 * fwhm.max())) + 1
    radius = separations((side, side))
    images = [np.exp(-0.5 * (radius / (SIGMA_PER_FWHM * width)) ** 2) for width in fwhm]
    return np.array([i / aperture_flux(i, width) for i, width in zip(images, fwhm, strict=True)])


def fit_core(image: Array) -> Core:
    """Centre and mean FWHM of an elliptical Gaussian fit, VIP's measure of a PSF."""
    if not image.max() > max(-image.min(), 0):
        raise ValueError("psf_template has no positive peak")
    return _core_of(np.asarray(image / image.max(), float).tobytes(), image.shape)


@lru_cache(64)  # a loop of searches gives the same template each time
def _core_of(pixels: bytes, shape: tuple[int, ...]) -> Core:
    image, (y, x) = np.frombuffer(pixels).reshape(shape), np.indices(shape)
    smooth = ndimage.gaussian_filter(image, 1.0)
    y0, x0 = np.unravel_index(smooth.argmax(), shape)
    sharpness = 1 / (2 * np.sqrt((smooth > smooth.max() / 2).sum() / np.pi) * SIGMA_PER_FWHM)

    def misfit(q: Array) -> Array:
        """The last three are the Cholesky factor of the ellipse's inverse covariance."""
        dx, dy = x - q[1], y - q[2]
        return (
            q[0] * np.exp(-((q[3] * dx + q[4] * dy) ** 2 + (q[5] * dy) ** 2) / 2) - image
        ).ravel()

    fit = optimize.least_squares(misfit, [1, x0, y0, sharpness, 0, sharpness], method="lm")
    axes = np.linalg.svd([fit.x[3:5], [0, fit.x[5]]], compute_uv=False).clip(1e-9)
    core = Core(float(fit.x[1]), float(fit.x[2]), float(np.mean(1 / axes) / SIGMA_PER_FWHM))
    noise = pixel_noise(image)
    signal, unexplained = (np.sum(one**2) - image.size * noise**2 for one in (image, fit.fun))
    # Noise alone has peaks of up to 5σ.
    if not (core.fwhm < min(shape) and unexplained < 0.5 * signal and fit.x[0] > 5 * noise):
        raise ValueError(
            "psf_template does not look like one point source on a zero background: "
            "a Gaussian does not fit it"
        )
    return core


def aperture_flux(image: Array, fwhm: float) -> float:
    """In a circle of this diameter about the middle pixel."""
    if fwhm > len(image):
        raise ValueError(f"psf_template is {len(image)} px wide, less than the FWHM of {fwhm:g}")
    return float(np.sum(image * aperture(image.shape, 0j, fwhm)))
