"""The options that every job on an observed cube shares, checked before the cube is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._frames.algorithms import Algorithm, as_algorithm
from .._frames.derotation import ROT_OPTIONS, Rotation
from .._inputs import values
from .._maps.methods import Choice, Method
from .._maps.trajectories import COLLAPSES


class Options:
    def __init__(
        self,
        methods: Mapping[str, Method],
        ncomp: Any = None,
        algo: Any = None,
        algo_dict: Mapping[str, Any] | None = None,
        mask: Any = None,
        n_brightest: Any = None,
        /,
        **rot_options: Any,
    ) -> None:
        values.refuse_unknown(
            rot_options, ROT_OPTIONS, "this function (the algorithm's go in algo_dict)"
        )
        given = dict(algo_dict or {})
        if ncomp is not None and "ncomp" in given:
            raise ValueError("ncomp is given both as an argument and in algo_dict; keep one")
        ncomp = given.pop("ncomp", ncomp)
        self.ncomps = ncomp if isinstance(ncomp, Mapping) else dict.fromkeys(methods, ncomp)
        values.refuse_unknown(self.ncomps, methods, "ncomp, a dict by method")
        self.methods, self.mask, self.repeated_fwhm = methods, mask, given.pop("fwhm", None)
        self.n_brightest = None if n_brightest is None else values.count(n_brightest, "n_brightest")
        self.algorithm = as_algorithm(algo, given)
        # Options that VIP would apply after the subtraction are applied here.
        later = {} if self.algorithm.function else self.algorithm.options
        if unused := sorted(later.keys() & {"smooth", "weights"}):
            raise ValueError(
                f"{unused[0]} acts on VIP's final frame, which is not used here; drop it"
            )
        inherited = {key: later[key] for key in ROT_OPTIONS if key in later}
        self.rotation = Rotation.parse({**inherited, **rot_options})
        self.collapse = values.choice(later.get("collapse", "mean"), "collapse", COLLAPSES)

    def choices(self, n_frames: int) -> dict[str, Choice]:
        return {
            name: Choice(
                method, _ncomps(name, method, self.ncomps.get(name), self.algorithm, n_frames)
            )
            for name, method in self.methods.items()
        }


def _ncomps(name: str, method: Method, given: Any, algorithm: Algorithm, n_frames: int) -> Any:
    combines = len(method.ncomps) > 1
    if not algorithm.takes_ncomp:
        return (None,)
    given = algorithm.own_ncomp if given is None else given
    if given is None:
        if not combines:
            return method.ncomps
        return tuple(n for n in method.ncomps if n <= n_frames // 2) or (1, 2)
    if np.ndim(given) == 0 or (isinstance(given, tuple) and not combines and algorithm.by_annulus):
        return (given,)
    ncomps = tuple(sorted({values.count(n, "ncomp") for n in given}))
    if len(ncomps) != 1 and not (combines and ncomps):
        raise ValueError(
            f"method {name!r} takes one ncomp, not {list(given)}; only 'whitened' and 'slimask' "
            "combine several, and roc_stim takes a dict by method"
        )
    return ncomps
