"""Scores. Internal."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def power_db(values: NDArray[Any]) -> float:
    """10 log10 of the mean squared magnitude, at any scale. Minus infinity for zeros, or for no values."""
    sizes = np.abs(values.astype(np.complex128))
    largest = sizes.max(initial=0)
    if largest == 0:
        return -np.inf
    return float(20 * np.log10(largest) + 10 * np.log10(np.mean(np.square(sizes / largest))))


def holdout_score_db(
    response: NDArray[Any], received: NDArray[Any], sent: NDArray[Any], holdout_mask: NDArray[np.bool_]
) -> float:
    """10 log10(sum |received - response sent|^2 / sum |received|^2) over the holdout cells.

    All four have one shape. Lower is better. The cells' own noise is included, so a perfect response
    scores about minus the SNR. NaN where those cells are silent.
    """
    heard = received[holdout_mask].astype(np.complex128)
    missed = heard - response[holdout_mask].astype(np.complex128) * sent[holdout_mask]
    return power_db(missed) - power_db(heard)
