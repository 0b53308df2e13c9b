"""Public frames of β Pictoris (VLT/NACO) and κ Andromedae (Keck/NIRC2), pinned by checksums."""

import hashlib
import os
import shutil
from dataclasses import replace
from functools import partial
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from .._base.geometry import Shape, field_radius, to_polar, to_xy
from .._io.atomic import write_all
from .._io.pixels import read_array
from .._io.sequence import ADISequence, read_sequence
from .._io.tables import read_angles

_NACO = "https://raw.githubusercontent.com/carlos-gg/exoimaging_challenge_extras"
_PSF = "ca4e0ad99c4119f3ad4e9b33fad9b157746343d8b54f4668681dfa1a398315be"
# folder: (commit, SHA-256 of each file)
_RELEASES = {
    "betapic": (
        "48dd20eb195354f41ff2c07546537e1cf65c710b",
        {
            "naco_betapic_cube.fits": (
                "5d7f7db98522128704c1e3a6ce3bc47e35ec469c44570d2f86533b242e9a5a79"
            ),
            "naco_betapic_pa.fits": (
                "1ebe4212da8dd0d02b19eefbcd473498c5c1ebc5ad348161ed2a9ade1eb8a519"
            ),
            "naco_betapic_psf.fits": _PSF,
        },
    ),
    "betapic_planet_free": (
        "8f46c1a3b56842722b87c86fd32f5b0dba9beaf0",
        {
            "naco_betapic_cube.fits": (
                "caf115767969ec6fbd543e5dc9746e3729b8b72c28ed10d329ea5cdc02d7f313"
            ),
            "naco_betapic_pa.fits": (
                "b3583ba82f9b510e8f31bfbc72aa63a6e4d7957b25ff56ae6db0b67e249e23d4"
            ),
            "naco_betapic_psf.fits": _PSF,
        },
    ),
}
_KECK = (
    "https://raw.githubusercontent.com/thaynecurrie/phys7943_fall2023/"
    "3829b62f788a04d7742e5a123e03a5d17c9dd5a1/ScientificPythonNotes"
)
# path: SHA-256
_FILES = {
    "NumPy/files/fitsfiles/n0001reg.fits": (
        "df489a5d7ab0a5f3efceb964210783052f73e0aedcb7a9b0a135fa5b44ac342e"
    ),
    "NumPy/files/fitsfiles/n0005reg.fits": (
        "8253844e994bc9f8149f9de0ec2674282bbd302363b1bc4ade46cc2715c9a976"
    ),
    "NumPy/files/fitsfiles/n0007reg.fits": (
        "09fc922e282206e087833a91f591227c85fd10cfe030430d442e6d96a2f81aef"
    ),
    "NumPy/files/fitsfiles/n0010reg.fits": (
        "4b8f8af99cc9af2926b8cb8f70d60ae0ea190ce0c03cfa197fa6de17d9e642cb"
    ),
    "NumPy/files/fitsfiles/n0013reg.fits": (
        "1ca96f7e2a756bd51b55d52a3b8a5aa6918b20ab5d1fab03d82b86c5ef5d493b"
    ),
    "NumPy/files/fitsfiles/n0015reg.fits": (
        "be23bb49490fc286adb8f1f390b764ad6e667f7284fe74ebb06c095462fcc1a7"
    ),
    "NumPy/files/fitsfiles/n0017reg.fits": (
        "4e92e85dc8f434577e8c92b553e34cf2791707f17027a2bb4a62d369f9bf6b92"
    ),
    "NumPy/files/fitsfiles/n0020reg.fits": (
        "1ac20aac2000a59c84f65ca802cc57caf9e125d89b313c97231f3963a7736ce3"
    ),
    "SciPy/files/n0024reg.fits": (
        "d646ba35d6792b8fb1c7e1ed9813a929e0d3ab3395e14f29e87309af0976ca3d"
    ),
}
_PLANET = 91.1, 140.5  # separation in pixels, and theta with the angles of PARANTEL


def locate(folder: str, url: str, digest: str) -> Path:
    """The file in `folder` under ``VIP_STIM_DATA``, or else its copy in astropy's cache."""
    name = url.rpartition("/")[2]
    root = os.environ.get("VIP_STIM_DATA")
    if root:
        path = Path(root).expanduser() / folder / name
        if not path.is_file():
            raise FileNotFoundError(
                f"VIP_STIM_DATA is set but {path} does not exist; save {url} there, or unset "
                "the variable to download it"
            )
        if not matches(path, digest):
            raise OSError(f"{path} fails its SHA-256 check; replace it with {url}")
        return path

    from astropy.utils import data

    try:
        path = Path(data.download_file(url, cache=True, timeout=30))
    except (OSError, HTTPException) as error:
        raise OSError(
            f"could not download {url} ({error}). If you are offline, save that file and the "
            f"sequence's others from another machine in DIR/{folder}/ and set VIP_STIM_DATA to "
            "DIR; simulate_adi() needs no files"
        ) from None
    if not matches(path, digest):
        data.clear_download_cache(url)
        raise OSError(f"{url} fails its SHA-256 check and was dropped from the cache; try again")
    return path


def matches(path: Path, digest: str) -> bool:
    return hashlib.sha256(path.read_bytes()).hexdigest() == digest


def known(shape: Shape, places: list[tuple[float, float]]) -> pd.DataFrame:
    """The table of a sequence's known companions, from their (x, y)."""
    x, y = np.array(places).reshape(-1, 2).T
    radius, theta = to_polar(shape, x, y)
    return pd.DataFrame({"x": x, "y": y, "separation": radius, "theta": theta})


def load_betapic(*, planet_free: bool = False) -> ADISequence:
    """Load 61 frames of β Pictoris in L' (Absil et al. 2013), with their angles and PSF.

    The files are read from ``betapic/`` in the folder that ``VIP_STIM_DATA`` names. Without
    that variable they are downloaded once (2.5 MB) into astropy's cache. Either way their
    SHA-256 is checked. Carlos Gomez Gonzalez published them under the MIT licence.

    The star is about a pixel off centre and the angles lack the instrument's offset, so
    positions measured on these frames are not astrometry.

    Parameters
    ----------
    planet_free : bool
        Load ``betapic_planet_free/``, the same sequence with β Pic b removed.
    """
    folder = "betapic_planet_free" if planet_free else "betapic"
    commit, digests = _RELEASES[folder]
    paths = [locate(folder, f"{_NACO}/{commit}/{name}", sha) for name, sha in digests.items()]
    cube, angles, psf = read_array(paths[0]), read_angles(paths[1]), read_array(paths[2])
    companions = known(cube.shape, [] if planet_free else [(62.2, 63.1)])
    return ADISequence(cube, angles.astype(float), psf, 4.8, 0.02719, None, companions)


def kappa_and_files(folder: str | os.PathLike[str]) -> list[Path]:
    """Copy the nine FITS files of `load_kappa_and` into a folder, and return their paths.

    Each holds one frame, with its angle in the keyword ``PARANTEL``. Copies that are already
    there are kept, and other files of the same names are never replaced.
    """
    target, writers = Path(folder).expanduser(), {}
    for path, digest in _FILES.items():
        copy = target / Path(path).name
        if not copy.exists():
            source = locate("kappa_and", f"{_KECK}/{path}", digest)
            writers[copy.name] = partial(shutil.copyfile, source)
        elif not matches(copy, digest):
            raise FileExistsError(f"{copy} exists and is another file; choose another folder")
    if writers:
        write_all(target, writers, overwrite=False)
    return [target / Path(path).name for path in _FILES]


def load_kappa_and(*, crop: int | None = None) -> ADISequence:
    """Load nine Ks frames of κ Andromedae (Keck/NIRC2, 2017-12-09), with their angles.

    The files are read from ``kappa_and/`` in the folder that ``VIP_STIM_DATA`` names. Without
    that variable they are downloaded once (9 MB) into astropy's cache. Either way their
    SHA-256 is checked. Thayne Currie published them under the MIT licence.

    They come with no off-axis PSF or stellar flux, so ``psf_template`` and ``starphot`` are
    None. The coronagraph hides a radius of 30 pixels. The angles are the keyword ``PARANTEL``,
    which is 0.25° less than the headers' WCS gives.

    Parameters
    ----------
    crop : int, optional
        Read only this many of the 502 pixels a side, about the star. 241 holds κ And b.
    """
    with TemporaryDirectory() as folder:  # astropy's cache does not keep the files' names
        paths = kappa_and_files(folder)
        data = read_sequence(
            paths, angle_key="PARANTEL", crop=crop, fwhm=4.9, plsc=0.009952, verbose=False
        )
    shape = data.cube.shape
    x, y = map(float, to_xy(shape, *_PLANET))
    companions = known(shape, [(x, y)] if _PLANET[0] < field_radius(shape) else [])
    inputs = {**data.inputs, "files": [path.name for path in paths]}
    return replace(data, companions=companions, inputs=inputs)
