"""The diagnostics of Pairet et al. (2019), on your own observed cube.

Each takes `stim_detect`'s ``cube``, ``angle_list`` and ``fwhm``, and as options its ``algo``,
``algo_dict``, ``psf_template``, ``mask``, ``n_brightest``, ``nproc`` and rotation options.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ._calibration import opposite_maximum
from ._experiment import value_at
from ._geometry import distances
from ._inputs import values
from ._inputs.cubes import Cube
from ._methods import Method, method_named
from ._noise.samples import LAWS, ccdf, qq_fit
from ._noise.temporal import correlation_length
from ._pipeline import Pipeline, Reduction, build_pipeline
from ._progress import advancing, reporting
from ._results import Plottable
from ._trajectories import DIRECT

__all__ = ["Diagnostic", "correlation_by_ncomp", "detectability_by_ncomp", "map_ccdfs", "qq_panels"]

_NCOMPS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostic(Plottable):
    """A ``table`` with a ``plot()``."""

    table: pd.DataFrame
    method: str
    _kind: str  # type: ignore[misc]

    def __repr__(self) -> str:
        return f"Diagnostic({self._kind}: {len(self.table)} rows of {', '.join(self.table)})"


def qq_panels(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    ncomp: Any = None,
    radius: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Diagnostic:
    """Compare the opposite-angles processed frame with the Gaussian and the Laplace law.

    `radius` is a disc or an (inner, outer) annulus in pixels; by default the paper's 8 FWHM.
    The table has a row for each pixel and ``dist``: its ``theoretical`` quantile, the
    ``observed`` and ``fitted`` values, and the fit's ``r2``.
    """
    pipeline = _pipeline(
        cube, angle_list, fwhm, method_named("stim"), ncomp, {"mask": 0, **options}
    )
    setting = pipeline.setting
    with reporting(verbose):
        frame = Reduction(pipeline.with_opposite_angles(), DIRECT).frame("stim")
    frame[~setting.region] = np.nan
    tables = []
    for dist in LAWS:
        fit = qq_fit(frame, dist, radius=8 * setting.fwhm if radius is None else radius)
        fitted = fit.loc + fit.scale * fit.theoretical
        columns = {"theoretical": fit.theoretical, "observed": fit.observed, "fitted": fitted}
        tables.append(pd.DataFrame({"dist": dist, **columns, "r2": fit.r2}))
    return Diagnostic(pd.concat(tables, ignore_index=True), "stim", "qq")


def map_ccdfs(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    method: str = "stim",
    ncomp: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Diagnostic:
    """The fraction of searched pixels above each ``level``, ``direct`` and ``opposite``.

    Where the two curves part, the direct map holds something that noise does not give.
    """
    pipeline = _pipeline(cube, angle_list, fwhm, method_named(method), ncomp, options)
    with reporting(verbose):
        images = Reduction(pipeline).images(method)
    direct, opposite = (image[pipeline.setting.region] for image in images)
    table = ccdf(direct, np.linspace(0, np.nanmax([direct, opposite]), 400))
    table = table.rename(columns={"fraction": "direct"})
    return Diagnostic(
        table.assign(opposite=ccdf(opposite, table["level"])["fraction"]), method, "ccdf"
    )


def correlation_by_ncomp(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    ncomp: Any = None,
    threshold: float = 0.2,
    verbose: bool = True,
    **options: Any,
) -> Diagnostic:
    """The ``correlation_length`` along trajectories, in frames, for each ``ncomp``.

    `ncomp` is a sequence; by default from 1 to 30, or to half the frames. See
    `vip_stim.noise.correlation_length` for `threshold`.
    """
    threshold = values.probability(threshold, "threshold")
    pipeline = _pipeline(cube, angle_list, fwhm, _each_ncomp("stim"), ncomp, options)
    reduction, setting, rows = Reduction(pipeline), pipeline.setting, []
    ncomps = pipeline.choices["stim"].ncomps
    with reporting(verbose):
        for n in advancing(ncomps, len(ncomps), "components"):
            derotated = setting.rotation.whole(
                Cube(reduction.residuals(n, 1)), setting.angles, constant_is_gap=True
            )
            derotated[..., ~setting.region] = np.nan
            rows.append((n, correlation_length(derotated, threshold)))
    return Diagnostic(
        pd.DataFrame(rows, columns=["ncomp", "correlation_length"]), "stim", "correlation"
    )


def detectability_by_ncomp(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    x: float,
    y: float,
    method: str = "stim",
    ncomp: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Diagnostic:
    """How a source at pixel (`x`, `y`), real or injected, stands out for each ``ncomp``.

    `ncomp` is a sequence; by default from 1 to 30, or to half the frames. The table has the map's
    value at the ``source``, the ``highest_other`` value more than two FWHM from it, and the
    ``opposite_max``. Choose ``ncomp`` on an injected companion: picking the best value for a real
    candidate makes its false-alarm probability too small.
    """
    x, y = values.number(x, "x", "pix"), values.number(y, "y", "pix")
    pipeline = _pipeline(cube, angle_list, fwhm, _each_ncomp(method), ncomp, options)
    region, width = pipeline.setting.region, pipeline.setting.fwhm
    away = distances(region.shape, x, y)
    if not region[away <= 1].any():
        raise ValueError(f"x={x:g}, y={y:g} is outside the field or inside the mask")
    reduction, ncomps, rows = Reduction(pipeline), pipeline.choices[method].ncomps, []
    with reporting(verbose):
        for n in advancing(ncomps, len(ncomps), "components"):
            pair = reduction.pair(method, (n,))
            other = np.fmax.reduce(pair.direct[region & (away > 2 * width)], initial=np.nan)
            source = value_at(pair.direct, region, x, y, width)
            rows.append((n, source, other, opposite_maximum(pair, region)))
    columns = ["ncomp", "source", "highest_other", "opposite_max"]
    return Diagnostic(pd.DataFrame(rows, columns=columns), method, "detectability")


def _each_ncomp(name: str) -> dict[str, Method]:
    """The method, made to accept a sequence of ``ncomp``."""
    return {key: replace(method, ncomps=_NCOMPS) for key, method in method_named(name).items()}


def _pipeline(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    methods: Mapping[str, Method],
    ncomp: Any,
    options: Mapping[str, Any],
) -> Pipeline:
    rest = dict(options)
    named = {
        key: rest.pop(key, None)
        for key in ("psf_template", "algo", "algo_dict", "mask", "n_brightest")
    }
    pipeline = build_pipeline(
        cube, angle_list, fwhm, methods=methods, ncomp=ncomp, rot_options=rest, **named
    )
    if not pipeline.algorithm.takes_ncomp and any(m.ncomps == _NCOMPS for m in methods.values()):
        raise ValueError(f"{pipeline.algorithm.name} takes no ncomp to vary")
    return pipeline
