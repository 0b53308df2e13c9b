"""VIP's speckle subtractions."""

import io
import sys
import threading
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from .._base.types import Array
from . import vip

# name: (VIP subpackage, class of its options, place of the residuals in its full output)
ALGORITHMS = {
    "pca": ("psfsub", "PCA_Params", 3),
    "pca_annular": ("psfsub", "PCA_ANNULAR_Params", 0),
    "median_sub": ("psfsub", "MEDIAN_SUB_Params", 0),
    "nmf": ("psfsub", "NMF_Params", 2),
    "nmf_annular": ("psfsub", "NMF_ANNULAR_Params", 0),
    "xloci": ("psfsub", "XLOCI_Params", 0),
    "ipca": ("greedy", "IPCA_Params", 3),
}

# median_sub and xloci keep their cube in a module global, which threads would share.
_one_at_a_time = threading.Lock()


def is_vips(algo: Any) -> bool:
    """By identity, since a user's wrapper may have copied the name and the module."""
    module = str(getattr(algo, "__module__", ""))
    found = getattr(sys.modules.get(module), getattr(algo, "__name__", ""), None)
    return module.startswith("vip_hci.") and found is algo


def defaults(name: str) -> dict[str, Any]:
    """Each option's default."""
    package, class_name, _ = ALGORITHMS[name]
    module = sys.modules[getattr(vip.load(package), name).__module__]
    return vars(getattr(module, class_name)())


def residuals(name: str, cube: Array, angles: Array, options: Mapping[str, Any]) -> Array:
    """The residuals before derotation. VIP writes to `cube`, and to copies of the rest."""
    # VIP adds 360° to negative angles one by one, which can tear a sequence in two.
    angles = vip.off_the_diagonals(angles + 360 * (angles.min() < 0))
    options = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in options.items()}
    package, _, place = ALGORITHMS[name]
    if name == "pca" and "source_xy" in options and "scale_list" not in options:
        place = 2
    run, unset = getattr(vip.load(package), name), [k for k, v in options.items() if v is None]
    # What VIP raises on options that it did not foresee names none of them.
    obscure: tuple[type[Exception], ...] = (NameError, AttributeError, IndexError)
    obscure += (TypeError, ValueError) if unset else ()
    with _one_at_a_time, redirect_stdout(io.StringIO()):  # some print whatever `verbose` says
        try:
            output = run(cube=cube, angle_list=angles, full_output=True, verbose=False, **options)
        except obscure as error:
            given = ", ".join([f"{key}=None" for key in unset] or options)
            raise ValueError(f"VIP's {name} fails with the options {given}: {error}") from error
    return np.asarray(output[place], cube.dtype)
