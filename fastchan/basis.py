"""Bases for a channel's few degrees of freedom. Internal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def karhunen_loeve(
    column: Callable[[int], NDArray[Any]], n_points: int, *, max_size: int, tolerance: float = 1e-13
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """The leading eigenvectors of a correlation matrix with a unit diagonal, which is never formed.

    `column(j)` gives its j-th column. Returns orthonormal columns and their eigenvalues, largest first.
    A pivoted Cholesky factorization finds the span in O(n_points size^2). It stops at `max_size`
    columns, or when no point has more than `tolerance` of its power left out.
    """
    left_out = np.ones(n_points)
    factor = np.zeros((min(max_size, n_points), n_points), column(0).dtype)
    size = 0
    while size < len(factor) and left_out[pivot := int(np.argmax(left_out))] > tolerance:
        factor[size] = (column(pivot) - factor[:size, pivot].conj() @ factor[:size]) / np.sqrt(
            left_out[pivot]
        )
        left_out -= np.abs(factor[size]) ** 2
        size += 1
    vectors, singular_values, _ = np.linalg.svd(factor[:size].T, full_matrices=False)
    return vectors, singular_values**2
