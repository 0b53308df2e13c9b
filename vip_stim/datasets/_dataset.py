"""What the simulator and the loader return."""

from dataclasses import dataclass

import pandas as pd

from .._base.types import Array


@dataclass(frozen=True, repr=False, eq=False)
class ADISequence:
    """An ADI sequence with all that the package's functions ask for.

    Attributes
    ----------
    cube : ndarray
        The frames, (time, y, x).
    angle_list : ndarray
        Derotation angles in degrees.
    psf_template : ndarray
        The off-axis PSF.
    fwhm : float
        Its width in pixels.
    plsc : float
        Arcseconds a pixel.
    starphot : float or None
        The star's flux in a one-FWHM aperture, where it is known.
    companions : DataFrame
        ``x``, ``y``, ``separation`` and ``theta`` of the known companions, and for simulated
        ones ``flevel``.
    """

    cube: Array
    angle_list: Array
    psf_template: Array
    fwhm: float
    plsc: float
    starphot: float | None
    companions: pd.DataFrame

    def __repr__(self) -> str:
        frames, ny, nx = self.cube.shape
        return (
            f"ADISequence({frames} frames of {ny}×{nx}, fwhm={self.fwhm:g}, "
            f"{len(self.companions)} known companion(s))"
        )
