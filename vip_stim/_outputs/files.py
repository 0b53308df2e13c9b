"""The files of each kind of result. docs/cli.md describes their format."""

import json
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Array
from .._version import __version__

FORMAT_VERSION = 1
_PACKAGES = {
    "vip-hci": "VIPVER",
    "numpy": "NUMPYVER",
    "scipy": "SCIPYVER",
    "astropy": "ASTROVER",
    "photutils": "PHOTVER",
}
# parameter: (keyword, comment)
_CARDS = {
    "method": ("METHOD", "detection map"),
    "fap": ("FAP", "false-alarm probability; none: paper's rule"),
    "fwhm": ("FWHM", "[pix] PSF width"),
    "plsc": ("PLSC", "[arcsec/pix]"),
    "algo": ("ALGO", "speckle subtraction"),
    "algo_dict": ("ALGODICT", ""),
    "ncomp": ("NCOMP", "principal components"),
    "n_brightest": ("NBRIGHT", "pixels that SLIMask counts, if given"),
    "inner_radius": ("INNERRAD", "[pix] least separation searched"),
    "n_pixels": ("NPIXELS", "pixels inside the mask"),
    "imlib": ("IMLIB", "rotation"),
    "rot_options": ("ROTOPTS", ""),
    "n_channels": ("NCHANNEL", "spectral channels"),
    "n_frames": ("NFRAMES", "frames with data"),
    "rotation": ("ROTATION", "[deg] total field rotation"),
}


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False)


def write_fits(
    images: Mapping[str, Array],
    tables: Mapping[str, pd.DataFrame],
    threshold: float,
    parameters: Mapping[str, Any],
    path: Path,
) -> None:
    from astropy.io import fits

    header = fits.Header()
    header["STIMFMT"] = FORMAT_VERSION, "version of this file's layout"
    header["THRESH"] = threshold, "detection threshold"
    header["NCAND"] = len(tables["CANDIDATES"]), "candidates"
    for name, (keyword, comment) in _CARDS.items():
        value = _card_value(parameters[name])
        fits_in = len(str(value)) <= 18 or isinstance(value, float)
        header[keyword] = value, comment if fits_in else ""
    header["STIMVER"] = __version__, "vip-stim"
    for package, keyword in _PACKAGES.items():
        header[keyword] = _version(package), package

    hdus = [fits.ImageHDU(image.copy(), name=name) for name, image in images.items()]
    hdus += [fits.BinTableHDU(t.to_records(index=False), name=name) for name, t in tables.items()]
    fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(path, checksum=True)


def _card_value(value: Any) -> Any:
    if value is None:
        return "none"
    if isinstance(value, str):
        return value.encode("ascii", "backslashreplace").decode()
    return _plain(value) if np.isscalar(value) else json.dumps(value, default=_plain)


def write_json(parameters: Mapping[str, Any], path: Path) -> None:
    versions = {"vip-stim": __version__, **{name: _version(name) for name in _PACKAGES}}
    content = {"format_version": FORMAT_VERSION, "parameters": parameters, "versions": versions}
    path.write_text(json.dumps(content, indent=2, default=_plain) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, int | float) else str(value)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
