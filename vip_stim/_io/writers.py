"""The files of each kind of result. docs/cli.md describes their format."""

import json
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._plots import save
from .._version import __version__
from .atomic import check_writable, write_all

if TYPE_CHECKING:
    from .. import DetectionResult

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


def check_folder(kind: str, folder: Path, overwrite: bool) -> None:
    check_writable(folder, _FILES[kind], overwrite)


def write(kind: str, result: Any, folder: Path, overwrite: bool) -> list[Path]:
    writers = {name: partial(writer, result) for name, writer in _FILES[kind].items()}
    return write_all(folder, writers, overwrite)


def _fits(result: "DetectionResult", path: Path) -> None:
    from astropy.io import fits

    header = fits.Header()
    header["STIMFMT"] = FORMAT_VERSION, "version of this file's layout"
    header["THRESH"] = result.threshold, "detection threshold"
    header["NCAND"] = len(result.candidates), "candidates"
    for name, (keyword, comment) in _CARDS.items():
        value = _card_value(result.parameters[name])
        header[keyword] = (
            value,
            comment if len(str(value)) <= 18 or isinstance(value, float) else "",
        )
    header["STIMVER"] = __version__, "vip-stim"
    for package, keyword in _PACKAGES.items():
        header[keyword] = _version(package), package

    images = {
        "DETECTION": result.detection_map,
        "INVERSE": result.inverse_map,
        "FRAME": result.frame,
        "REGION": result.region.astype(np.uint8),
    }
    hdus = [fits.ImageHDU(image.copy(), name=name) for name, image in images.items()]
    for name in ("candidates", "side_lobes"):
        rows = getattr(result, name).to_records(index=False)
        hdus.append(fits.BinTableHDU(rows, name=name.upper()))
    fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(path, checksum=True)


def _card_value(value: Any) -> Any:
    if value is None:
        return "none"
    if isinstance(value, str):
        return value.encode("ascii", "backslashreplace").decode()
    return _plain(value) if np.isscalar(value) else json.dumps(value, default=_plain)


def _json(result: Any, path: Path) -> None:
    versions = {"vip-stim": __version__, **{name: _version(name) for name in _PACKAGES}}
    content = {
        "format_version": FORMAT_VERSION,
        "parameters": result.parameters,
        "versions": versions,
    }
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


def _csv(table: str) -> Callable[[Any, Path], None]:
    return lambda result, path: getattr(result, table).to_csv(path, index=False)


_FILES: dict[str, dict[str, Callable[[Any, Path], None]]] = {
    "detection": {
        "stim.fits": _fits,
        "candidates.csv": _csv("candidates"),
        "stim.png": partial(save, "detection"),
    },
    "roc": {
        "roc_curves.csv": _csv("curves"),
        "roc_injections.csv": _csv("injections"),
        "roc.json": _json,
        "roc.png": partial(save, "roc"),
    },
    "completeness": {
        "completeness.csv": _csv("limits"),
        "completeness.json": _json,
        "completeness.png": partial(save, "completeness"),
    },
}
