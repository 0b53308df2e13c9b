"""From the files that an observer holds to a sequence."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base.progress import reporting
from .._base.types import Array
from .._base.warnings import AngleWarning, StimWarning, warn
from .._inputs import values
from .._inputs.angles import in_degrees, unwrapped
from .._inputs.files import headers
from .._inputs.files.contents import few
from .._inputs.files.listing import Listing, list_files
from .._inputs.files.pixels import join
from .._inputs.files.sequences import Layout, about_star, lay_out
from .._inputs.psfs import as_images, fit_core
from .._inputs.readers import read_angles, read_array


@dataclass(frozen=True, repr=False, eq=False)
class ADISequence:
    """An ADI sequence with all that the package's functions ask for.

    Attributes
    ----------
    cube : ndarray
        The frames, (time, y, x) or (channel, time, y, x).
    angle_list : ndarray
        Derotation angles in degrees.
    psf_template : ndarray or None
        The off-axis PSF.
    fwhm : float, ndarray or None
        Its width in pixels, or one a channel.
    plsc : float or None
        Arcseconds a pixel.
    starphot : float or None
        The star's flux in a one-FWHM aperture, where it is known.
    companions : DataFrame
        ``x``, ``y``, ``separation`` and ``theta`` of the known companions, and for simulated
        ones ``flevel``.
    cxy : (float, float) or None
        The star's (x, y) in these frames; None if it is on the central pixel.
    inputs : dict
        The ``files`` that were read, in order, and how. ``result.write(folder,
        inputs=sequence.inputs)`` records them.
    wavelengths : ndarray or None
        One a channel, of a simulated spectral cube.
    cube_ref : ndarray or None
        Frames of reference stars.
    """

    cube: Array
    angle_list: Array
    psf_template: Array | None
    fwhm: Any
    plsc: float | None
    starphot: float | None
    companions: pd.DataFrame
    cxy: tuple[float, float] | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    wavelengths: Array | None = None
    cube_ref: Array | None = None

    def __repr__(self) -> str:
        width = "" if self.fwhm is None else f"fwhm={np.mean(self.fwhm):g}, "
        return f"ADISequence({_size(self.cube)}, {width}{len(self.companions)} known companion(s))"


def read_sequence(
    cube: Any,
    angles: Any = None,
    *,
    angle_key: str | None = None,
    angle_offset: Any = 0,
    psf: Any = None,
    crop: int | None = None,
    cxy: Any = None,
    fwhm: Any = None,
    plsc: Any = None,
    column: str | int | None = None,
    extension: str | int | None = None,
    dq_bits: int | None = None,
    verbose: bool = True,
) -> ADISequence:
    """Read registered frames and their angles from files. Flagged pixels become NaN.

    Parameters
    ----------
    cube : path or list of paths
        A FITS or .npy file, a folder, a pattern such as ``"night/*.fits"``, or several. Each
        file holds a frame, a cube, or a frame an extension. They are joined in the natural
        order of their names, with ``frame_2`` before ``frame_10``.
    angles : path or array, optional
        One derotation angle a frame, in that order.
    angle_key : str, optional
        In place of `angles`: the header keyword that holds them, or ``"wcs"`` for each
        header's orientation.
    angle_offset : float
        Degrees to add to every angle.
    psf : path or array, optional
        The off-axis PSF.
    crop : int, optional
        Read only a square of this many pixels about the star.
    cxy : (float, float), optional
        The star's (x, y) in the files, counted from 0; by default the central pixel. Pass the
        sequence's own ``cxy`` on to the search, since a crop moves it.
    fwhm, plsc : optional
        Kept in the sequence. Without `fwhm`, it is fitted to `psf`.
    column : str or int, optional
        The angles' column, by name or by number from 1.
    extension : str or int, optional
        The frames' FITS extension, by name or number, where a file leaves it unclear.
    dq_bits : int, optional
        The sum of the bits in ``DQ`` and ``MASK`` extensions that mean "bad"; 0 ignores them.
        By default JWST's and HST's conventions apply, and otherwise any bit does.
    verbose : bool
        Print what was read, and progress on long work.

    Returns
    -------
    ADISequence
        A cube of over 16 MB stays on disk, and is read-only.
    """
    if angles is not None and angle_key is not None:
        raise ValueError("give the angles or angle_key (--angle-key), not both")
    if column is not None and not _path(angles):
        raise ValueError("column (--column) is that of an angles file, and none is given")
    offset, plsc = values.number(angle_offset, "angle_offset", "deg"), values.plate_scale(plsc)
    dq_bits = None if dq_bits is None else values.count(dq_bits, "dq_bits", 0)
    angles_file, psf_file = _path(angles), _path(psf)

    with reporting(verbose):
        with argument("cube"):
            listing = list_files(cube, [path for path in (angles_file, psf_file) if path])
            layout = lay_out(listing.files, extension, dq_bits)
        channels, _, *frame = layout.shapes[0]
        window, star = about_star(frame, crop, cxy)
        angle_list = _angles(listing, layout, angles, angle_key, column) + offset
        with argument("psf"):
            psf = read_array(psf_file) if psf_file else psf
            fitted = psf is not None and fwhm is None
            if fitted:
                fwhm = [fit_core(image).fwhm for image in as_images(psf, channels)]
        with argument("cube"):
            frames, flagged = join(layout.parts, layout.shapes, window)
    if flagged > frames.size / 2:
        warn(
            f"{flagged / frames.size:.0%} of the pixels are flagged, and left out. If the MASK or "
            "DQ extension marks usable ones, name the bad bits with dq_bits (--dq-bits), or 0",
            StimWarning,
        )

    inputs = {
        "files": [str(file.path) for file in listing.files],
        "extension": extension,
        "angles": angles_file and str(angles_file),
        "column": column,
        "angle_key": angle_key,
        "angle_offset": offset,
        "psf": psf_file and str(psf_file),
        "frame_shape": tuple(frame),
        "crop": None if crop is None else int(crop),
        "cxy": None if cxy is None else tuple(values.finite(cxy, "cxy", "pix").tolist()),
        "dq_bits": dq_bits,
        "n_flagged": flagged,
    }
    if fwhm is not None:
        fwhm = values.finite(fwhm, "fwhm", "pix")
        fwhm = float(fwhm[0]) if len(fwhm) == 1 else fwhm
    known = pd.DataFrame(columns=["x", "y", "separation", "theta"], dtype=float)
    frames = frames[0] if channels == 1 else frames
    sequence = ADISequence(frames, angle_list, psf, fwhm, plsc, None, known, star, inputs)
    if verbose:
        print(_summary(sequence, listing, fitted))
    return sequence


@contextmanager
def argument(name: str) -> Iterator[None]:
    """Note on an error which argument led to it."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        error.add_note(f"argument: {name}")
        raise


def _path(value: Any) -> Path | None:
    return Path(value).expanduser() if isinstance(value, str | os.PathLike) else None


def _angles(listing: Listing, layout: Layout, angles: Any, key: str | None, column: Any) -> Array:
    images, count = layout.images, sum(layout.lengths)
    if key is not None:
        angles = _one_a_frame(layout, key)
    elif angles is None:
        raise ValueError(
            "no angles: give a file of them, or a header keyword as angle_key (--angle-key)"
            + headers.suggestions(images)
        )
    else:
        if path := _path(angles):
            with argument("angles"):
                angles = read_angles(path, None if column is None else str(column))
        elif listing.reordered:
            warn(
                "the files are read in the natural order of their names, which is not that of "
                "the list; check that the angles follow the names",
                AngleWarning,
            )
        headers.warn_if_out_of_time(images)
    if key is not None and key.strip().lower() == "wcs":
        return angles
    headers.warn_if_mirrored(images[0])
    return in_degrees(angles, count)


def _one_a_frame(layout: Layout, key: str) -> Array:
    first = layout.images[0]
    if len(layout.parts) == 1:
        raise ValueError(
            f"{first} has one header for its {layout.lengths[0]} frame(s), so angle_key "
            "(--angle-key) gives no rotation; give a file of angles"
        )
    angles = headers.header_angles(layout.images, key)
    in_space = str(first.get("TELESCOP", "")).strip().upper() in ("JWST", "HST")
    if max(layout.lengths) > 1 and not in_space:
        warn(
            f"all the frames of a cube get its header's one {key}; if the field turned during a "
            "cube, companions are smeared and misplaced: give a file of one angle a frame",
            AngleWarning,
        )
    return np.repeat(angles, layout.lengths)


def _size(cube: Array) -> str:
    *channels, frames, ny, nx = np.shape(cube)
    return f"{frames} frames of {ny}×{nx}" + "".join(f" in {n} channels" for n in channels)


def _summary(sequence: ADISequence, listing: Listing, fitted: bool) -> str:
    inputs, angles = sequence.inputs, sequence.angle_list
    names = [file.path.name for file in listing.files]
    if len(set(names)) < len(names):
        names = inputs["files"]
    source = ", ".join(names if len(names) <= 10 else [*names[:3], "…", names[-1]])
    if len(names) > 1:
        source = f"{len(names)} files, in this order: {source}"
    lines = [f"Read {_size(sequence.cube)} from {source}"]
    if listing.passed_over:
        lines.append(f"Passed over {few([path.name for path in listing.passed_over])}")
    if inputs["crop"]:
        lines.append("Cropped about the star from {}×{}".format(*inputs["frame_shape"]))
    if flagged := inputs["n_flagged"]:
        share = 100 * flagged / sequence.cube.size
        lines.append(f"Left out {flagged} flagged pixel(s), {share:.2g}% of all")
    origin = inputs["angle_key"] or inputs["angles"]
    lines.append(
        "Angles"
        + (f" from {origin}" if origin else "")
        + (f", with {inputs['angle_offset']:+g}°" if inputs["angle_offset"] else "")
        + f": {angles[0]:.2f}° to {angles[-1]:.2f}°, {np.ptp(unwrapped(angles)):.2f}° of rotation"
    )
    if fitted:
        lines.append(f"FWHM fitted to the PSF: {np.mean(sequence.fwhm):.2f} px")
    return "\n".join(lines)
