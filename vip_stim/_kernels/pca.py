"""Full-frame PCA residuals equal to VIP's, from one decomposition for every ``ncomp``."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

_BLOCK_VALUES = 2_000_000  # what is held in float64 at a time


class Decomposition:
    """The leading components of `library` (the cube itself in ADI), and the cube's loadings.

    They come from the smaller of the two Gram matrices, summed in float64 over blocks, which
    needs far less time and memory than a singular value decomposition.
    """

    def __init__(self, cube: np.ndarray, library: np.ndarray, most: int) -> None:
        self._shape = cube.shape
        self._matrix = cube.reshape(len(cube), -1)
        self._components = _components(library.reshape(len(library), -1), most)
        self._loadings = np.concatenate(
            [block @ self._components.T for _, block in _row_blocks(self._matrix)]
        )

    def residuals(self, ncomp: int) -> np.ndarray:
        result = np.empty_like(self._matrix)
        for rows, block in _row_blocks(self._matrix):
            block -= self._loadings[rows, :ncomp] @ self._components[:ncomp]
            result[rows] = block
        return result.reshape(self._shape)


def _components(library: np.ndarray, most: int) -> np.ndarray:
    wide = library.shape[0] <= library.shape[1]
    tall = library.T if wide else library
    size = tall.shape[1]
    gram = np.zeros((size, size), order="F")
    for _, block in _row_blocks(tall):
        gram = linalg.blas.dsyrk(1.0, block, 1.0, gram, trans=1, overwrite_c=True)
    powers, vectors = linalg.eigh(
        gram,
        lower=False,
        overwrite_a=True,
        check_finite=False,
        subset_by_index=(max(size - most, 0), size - 1),
    )
    keep = np.flatnonzero(powers > 1e-15 * powers[-1])[::-1]  # the rest is round-off
    if not wide:
        return vectors[:, keep].T
    mixing = vectors[:, keep] / np.sqrt(powers[keep])
    return np.concatenate([block @ mixing for _, block in _row_blocks(tall)]).T


def _row_blocks(matrix: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(_BLOCK_VALUES // matrix.shape[1], 1)
    for start in range(0, len(matrix), step):
        rows = slice(start, start + step)
        yield rows, matrix[rows].astype(float)
