"""Folders in which a pipeline has left a cube, its angles and its PSF, under names of its own."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_PIPELINES = (
    {  # vlt-sphere
        "cube": "science_cube.fits*",
        "angles": "science_derot.fits*",
        "psf": "psf_cube.fits*",
        "wavelengths": "wavelength.fits*",
    },
    {  # the SPHERE Data Centre
        "cube": "*center_im.fits*",
        "angles": "*rotnth.fits*",
        "psf": "*median_unsat.fits*",
        "wavelengths": "*lam.fits*",
    },
)


def with_products(given: Mapping[str, Any]) -> dict[str, Any]:
    """If the ``cube`` is such a folder, its files stand for what is not `given`."""
    if not isinstance(given["cube"], str | os.PathLike):
        return dict(given)
    folder = Path(given["cube"]).expanduser()
    for patterns in _PIPELINES:
        found = {name: [*folder.glob(pattern)] for name, pattern in patterns.items()}
        files = {name: paths[0] for name, paths in found.items() if len(paths) == 1}
        if {"cube", "angles"} <= files.keys():
            if given.get("angle_key"):
                del files["angles"]
            own = {name: path for name, path in files.items() if given.get(name) is None}
            return {**given, **own, "cube": files["cube"]}
    return dict(given)
