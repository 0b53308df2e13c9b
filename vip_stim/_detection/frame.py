"""The processed frame that is shown beside a whitened map, and the crop that both have."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._base.geometry import LEAST_COVERAGE, Array, centred, field
from .._kernels import pca
from .._model.sky import Sky, Source
from .._model.solution import Solution
from .._model.stack import Stack
from .._prepare.angles import count_distinct

_COMPONENTS = 4


def processed_frame(solution: Solution, removed: int = 0) -> Array:
    """The picture beside a whitened map: the stack after a light PCA, averaged along the sky.

    The components are those of the references, if there are any. It lacks the first `removed`
    sources, and any that are the references' own.
    """
    stack, sky, everyone = solution.stack, solution.sky, enumerate(solution.sources)
    sources = [source for i, source in everyone if i < removed or source.in_references]
    frame = derotated_residuals(stack, sky, sources)
    seen = cropped(solution, solution.likelihood.coverage)
    return frame[centred(frame.shape, sky.shape)] / np.where(seen == 0, 1, seen)


def derotated_residuals(stack: Stack, sky: Sky, sources: Sequence[Source]) -> Array:
    """That picture without some sources, on the polar grid's sky. Gaps count as 0."""
    count, shape = len(sky.angles), stack.frames.shape[2:]
    most = sky.n_references - 1 if sky.n_references else count_distinct(sky.angles) // 2 - 1
    total, weights = np.zeros((count, *shape), np.float32), 0.0
    for images in stack.residuals(sky, sources):
        rows = images.reshape(len(images), -1)
        if sky.n_references:
            rows -= rows[count:].mean(axis=0)
        library = rows[count:] if sky.n_references else rows
        if most > 0 and library.any():
            basis = pca.components(
                pca.Matrix(library.__getitem__, *library.shape), min(most, _COMPONENTS)
            )
            rows -= rows @ basis.T.astype(np.float32) @ basis.astype(np.float32)
        sizes = np.abs(images[:count].ravel()[:: max(total.size // 20_000, 1) | 1])
        if sizes.any():  # channels weigh as the inverse of their noise
            total += images[:count] / np.median(sizes[sizes > 0])
            weights += 1 / np.median(sizes[sizes > 0])
    grid = sky.grid
    # The grid takes the pixels for spline coefficients, which blurs them; this undoes that.
    frame = ndimage.spline_filter(grid.added(total.__getitem__, grid.phases(sky.angles)[None])[0])
    return frame / (count * weights or 1)


def cropped(solution: Solution, image: Array, coverage: Array | None = None) -> Array:
    """An image of the polar grid's sky on the frames' pixels, with NaN where too few hold it."""
    shape = solution.sky.shape
    part = centred(image.shape, shape)
    coverage = solution.likelihood.coverage if coverage is None else coverage
    is_seen = field(shape) & (coverage[part] >= LEAST_COVERAGE - 0.01)
    return np.where(is_seen, image[part].astype(float), np.nan)
