"""Published files, pinned to a commit and a checksum."""

import hashlib
import os
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd

from .._base.geometry import Shape, to_polar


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
