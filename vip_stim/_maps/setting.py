"""The geometry of a search, checked once."""

from dataclasses import dataclass
from typing import Any

from .._base.types import Array
from .._frames.derotation import Rotation
from .._inputs.angles import as_angles, check_rotation
from .._inputs.cubes import Cube
from .._inputs.psfs import as_psf, gaussian_psf
from .._inputs.regions import as_fwhm, as_region

LEAST_FRAMES = 5


@dataclass(frozen=True)
class Setting:
    """What a method may know besides the residuals."""

    angles: Array
    widths: Array  # the FWHM of each channel
    psf: Array
    region: Array
    rotation: Rotation
    collapse: str = "mean"  # of the processed frame
    n_brightest: int | None = None

    @property
    def fwhm(self) -> float:
        return float(self.widths.mean())


def as_setting(
    frames: Cube, angle_list: Any, fwhm: Any, psf_template: Any, mask: Any, rotation: Rotation
) -> Setting:
    star = (frames.shape[-1] // 2, frames.shape[-2] // 2)
    if tuple(rotation.options.get("cxy", star)) != star:
        raise ValueError(f"cxy would move only the rotation; shift the star to x, y = {star}")
    angles = as_angles(angle_list, frames.shape[1], must_rotate=True)
    widths = as_fwhm(fwhm, frames.shape)
    region = as_region(mask, frames.shape, float(widths.mean()))
    psf = (
        gaussian_psf(widths) if psf_template is None else as_psf(psf_template, len(widths), widths)
    )
    check_rotation(angles, float(widths.mean()), region)
    return Setting(angles, widths, psf, region, rotation)
