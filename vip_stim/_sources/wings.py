"""A bright source's own radial profile, where the template does not have it."""

from collections.abc import Sequence

import numpy as np

from .._base.geometry import centred, ring_medians, separations
from .._maps.whitened.stack import Source, Stack

_EXTENT = 7  # FWHM
_RINGS_PER_FWHM = 3


def with_own_wings(stack: Stack, sources: Sequence[Source], index: int) -> Source:
    """Fit rings about one source to what the removal left, and add them to its template.

    Rings take little from a neighbour, which a free image of the source would swallow.
    """
    source, templates = sources[index], []
    psfs = stack.setting.psf if source.psf is None else source.psf
    half = max(int(_EXTENT * stack.setting.widths.max()), psfs.shape[-1] // 2)
    radius, box = separations((2 * half + 1,) * 2), stack.box(source.place, half)
    for channel, (psf, fwhm) in enumerate(zip(psfs, stack.setting.widths, strict=True)):
        template = np.zeros(radius.shape)
        template[centred(radius.shape, psf.shape)] = psf
        templates.append(template)
        if source.flux[channel] <= 0:
            continue
        left = stack.without(sources, channel)
        known = np.isfinite(left)
        variance = ring_medians(np.mean(np.nan_to_num(left) ** 2, axis=0), known.sum(0) > 0)[box]
        weights = known[:, *box] / np.sqrt(np.where(variance > 0, variance, np.inf))
        centres = np.arange(_RINGS_PER_FWHM * _EXTENT - 1)[:, None, None]
        rings = np.exp(-((radius * _RINGS_PER_FWHM / fwhm - centres) ** 2))
        design = np.empty((len(rings), weights.size), np.float32)
        for row, ring in zip(design, rings, strict=True):
            track = stack.track(source.place, channel, box, ring)
            row[:] = (np.tensordot(stack.mixing[channel], track, 1) * weights).ravel()
        normal, target = (
            design @ design.T,
            design @ (np.nan_to_num(left[:, *box]) * weights).ravel(),
        )
        amounts = np.linalg.lstsq(normal.astype(float), target, rcond=1e-6)[0]
        template += np.tensordot(amounts, rings, 1) / source.flux[channel]
    return source._replace(psf=np.array(templates))
