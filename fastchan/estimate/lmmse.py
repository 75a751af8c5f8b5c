"""The design of the LMMSE estimator of BEM coefficients: (18) of Tang et al. (2007). Internal.

Observing all subcarriers without a window is the same as observing the symbol's samples r, and there
every matrix has a simple form. With R_t the taps' correlation in time, p_l their powers, x_l the pilots'
samples delayed by l, and C the circulant of the inverse DFT of the data mask,

    P R_h P^H = R_t * sum_l p_l x_l x_l^H      and      R_d = R_t * C sum_l p_l,

both elementwise. So (35) costs N^2 operations, and its Kronecker products never appear.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

#: The least noise that a design assumes, relative to the signal, so that its matrix can be factored.
_LEAST_NOISE = 1e-13


class Prior(NamedTuple):
    """What is assumed of the channel during one symbol."""

    correlation: NDArray[np.float64]  # (n_fft,): of any tap with itself, by lag; 1 at lag 0
    basis: NDArray[np.float64]  # (n_fft, n_basis): the leading eigenvectors of R_t
    eigenvalues: NDArray[np.float64]  # (n_basis,)
    tap_powers: NDArray[np.float64]  # (n_taps,), with a sum of 1


def lmmse_weights(
    pilots: NDArray[Any], data_mask: NDArray[np.bool_], prior: Prior, noise_var: float
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """The weights on the samples, (n_basis, n_taps, n_fft), and what each basis function contributes.

    That is the share of the channel's power that its estimate explains; the rest of 1 is the NMSE.
    """
    n_fft, n_basis = prior.basis.shape
    delays = np.flatnonzero(prior.tap_powers)
    powers = prior.tap_powers[delays]
    delayed = np.fft.ifft(pilots, norm="ortho")[np.arange(n_fft)[:, None] - delays]

    covariance = (delayed * powers) @ delayed.conj().T
    circulant = np.fft.ifft(data_mask)
    covariance += _toeplitz(np.concatenate([circulant[1:], circulant]))
    covariance *= _toeplitz(np.concatenate([prior.correlation[:0:-1], prior.correlation]))
    diagonal = np.einsum("ii->i", covariance)
    diagonal += max(noise_var, _LEAST_NOISE * np.abs(pilots).max(initial=1) ** 2)

    # The covariance of the samples with coefficient (q, l) is lambda_q p_l b_q x_l.
    cross = ((prior.basis * prior.eigenvalues)[:, :, None] * (delayed * powers)[:, None]).reshape(n_fft, -1)
    # The transpose is the conjugate, in the order that LAPACK factors without a copy.
    factor = scipy.linalg.cho_factor(covariance.T, overwrite_a=True, check_finite=False)
    solved = scipy.linalg.cho_solve(factor, cross.conj(), overwrite_b=True, check_finite=False)
    weights = np.zeros((n_basis, len(prior.tap_powers), n_fft), complex)
    weights[:, delays] = solved.T.reshape(n_basis, len(delays), n_fft)
    return weights, np.einsum("nk,nk->k", solved, cross).real.reshape(n_basis, -1).sum(axis=1) / n_fft


def _toeplitz(by_lag: NDArray[Any]) -> NDArray[Any]:
    """A view whose [m, n] is the value at lag m - n, from those at lags 1 - N to N - 1."""
    return sliding_window_view(by_lag[::-1], (len(by_lag) + 1) // 2)[::-1]
