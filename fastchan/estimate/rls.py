"""Recursive least squares for users' own filters and equalizers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan import _checks, _workers
from fastchan.kernels.rls import rls_floors, rls_scratch, update_rls

MAX_WEIGHTS = 2048
#: Of n_weights^2, summed over a batch.
MAX_STATE = 2**27


def checked_forgetting(value: Any) -> float:
    forgetting = _checks.number("forgetting", value)
    if not 0 < forgetting <= 1:
        raise ValueError(f"forgetting must be in (0, 1], not {forgetting}")
    return forgetting


@dataclass(frozen=True, eq=False)
class RlsTrace:
    """The course of an adaptation.

    Attributes:
        errors: (..., n), a priori.
        weights: (..., n, n_weights), before each update.
    """

    errors: NDArray[Any]
    weights: NDArray[Any]


class _State(NamedTuple):
    """Of each filter, as `update_rls` describes. A call replaces it whole, or not at all."""

    factors: NDArray[Any]
    energies: NDArray[np.float64]
    weights: NDArray[Any]
    line: NDArray[Any]  # the last n_weights - 1 samples given to `filter`, the newest first

    def spread(self, batch: tuple[int, ...]) -> "_State":
        """The state for these batch axes. One filter becomes a batch of its copies."""
        own = self.weights.shape[:-1]
        if own == batch:
            return self
        if own:
            raise ValueError(f"the batch axes are {batch}, but the filters have {own}; reset() starts again")
        if (size := math.prod(batch) * self.weights.size**2) > MAX_STATE:
            raise ValueError(f"a batch of {batch} x n_weights^2 is {size}, and the limit is {MAX_STATE}")
        return _State(*(np.broadcast_to(part, batch + part.shape).copy() for part in self))


class Rls:
    """Exponentially weighted recursive least squares. After t steps, the weights w minimize

        sum(forgetting^(t - 1 - i) |desired[i] - regressors[i] @ w|^2)
            + forgetting^t regularization |w - w0|^2.

    It updates a triangular factor by Givens rotations (Gentleman, 1973) in O(n_weights^2) a step, and stays
    accurate in single precision. In directions that the input doesn't excite, as during silence or a pure
    tone, the weights stay where they were. It is a stream, and leading axes are independent filters.

    Args:
        n_weights: At most 2048.
        forgetting: In (0, 1]. The memory is about 1 / (1 - forgetting) steps.
        regularization: The textbook's start, P = I / regularization. With 0, the input's scale doesn't
            matter; errors are then large until there have been more steps than weights.
        weights: w0, (..., n_weights); zeros by default.
        dtype: complex128, complex64, float64 or float32.

    >>> x = np.random.default_rng(0).standard_normal(50)
    >>> rls = Rls(n_weights=3, forgetting=0.99, dtype=np.float64)
    >>> errors = rls.filter(x, np.convolve(x, [1.0, -0.5, 0.25])[:50])
    >>> rls.weights.round(6)
    array([ 1.  , -0.5 ,  0.25])
    """

    def __init__(
        self,
        n_weights: int,
        forgetting: float = 0.99,
        *,
        regularization: float = 0.0,
        weights: ArrayLike | None = None,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        n = self._n_weights = _checks.integer("n_weights", n_weights, at_least=1, at_most=MAX_WEIGHTS)
        self._forgetting = checked_forgetting(forgetting)
        regularization = _checks.number("regularization", regularization, at_least=0, at_most=1e280)
        self._dtype = _checked_dtype(dtype)
        self._floors, self._scratch = rls_floors(self._dtype), [rls_scratch(n, self._dtype)]
        self._state = _State(
            np.eye(n, n + 1, dtype=self._dtype),
            np.append(np.full(n, regularization), np.zeros(n + 1)),
            np.zeros(n, self._dtype),
            np.zeros(n - 1, self._dtype),
        )
        if weights is not None:
            self.weights = weights
        self._start = self._state

    @property
    def n_weights(self) -> int:
        return self._n_weights

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    @property
    def forgetting(self) -> float:
        """It may be set between calls."""
        return self._forgetting

    @forgetting.setter
    def forgetting(self, value: float) -> None:
        self._forgetting = checked_forgetting(value)

    @property
    def weights(self) -> NDArray[Any]:
        """(..., n_weights), read-only. Setting them keeps `correlation`."""
        return _checks.read_only(self._state.weights)

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        weights = self._array("weights", values, finite=True)
        if weights.shape[-1] != self._n_weights:
            raise ValueError(f"weights must have shape (..., {self._n_weights}), not {weights.shape}")
        state = self._state.spread(weights.shape[:-1])
        self._state = state._replace(
            factors=_bordered(state.factors[..., :-1], weights), weights=weights.copy()
        )

    @property
    def correlation(self) -> NDArray[Any]:
        """(..., n_weights, n_weights): the weighted sum of conj(x) x^T, which is the textbook's P^-1.

        It is in double precision. Setting it, to a Hermitian positive definite matrix, keeps the weights.
        """
        upper, pivots = self._state.factors[..., :-1], self._state.energies[..., None, : self._n_weights]
        return _checks.read_only(upper.conj().mT * pivots @ upper)

    @correlation.setter
    def correlation(self, values: ArrayLike) -> None:
        n, check = self._n_weights, _checks.complex_array if self._dtype.kind == "c" else _checks.real_array
        matrix = check("correlation", values, np.promote_types(self._dtype, np.float64))
        if matrix.shape[-2:] != (n, n):
            raise ValueError(f"correlation must have shape (..., {n}, {n}), not {matrix.shape}")
        skew = np.abs(matrix - matrix.conj().mT).max(axis=(-2, -1))
        if np.any(skew > 1e-4 * np.abs(matrix).max(axis=(-2, -1))):
            raise ValueError(f"correlation must be Hermitian, but mirrored entries differ by {skew.max():g}")
        state = self._state.spread(matrix.shape[:-2])
        try:
            upper = np.linalg.cholesky((matrix + matrix.conj().mT) / 2, upper=True)
        except np.linalg.LinAlgError:
            raise ValueError("correlation must be positive definite") from None
        roots, energies = np.linalg.diagonal(upper).real, state.energies.copy()
        energies[..., :n], energies[..., n:-1] = roots**2, np.linalg.diagonal(matrix).real
        unit = np.triu(upper / roots[..., None], 1) + np.eye(n)
        self._state = state._replace(
            factors=_bordered(unit.astype(self._dtype), state.weights), energies=energies
        )

    def __call__(
        self, regressors: ArrayLike, desired: ArrayLike, *, workers: int | None = None
    ) -> NDArray[Any]:
        """Adapt to `regressors` (..., n, n_weights) and `desired` (..., n).

        Returns the a priori errors (..., n): desired - regressors @ weights, before each update.
        """
        return self._adapt("regressors", regressors, desired, workers)[0]

    def filter(self, samples: ArrayLike, desired: ArrayLike, *, workers: int | None = None) -> NDArray[Any]:
        """The same for a tapped delay line, whose regressors are samples[i], samples[i - 1], ...

        `samples` is (..., n). The line starts with zeros, and carries over from one call to the next.
        """
        return self._adapt("samples", samples, desired, workers)[0]

    def trace(self, regressors: ArrayLike, desired: ArrayLike, *, workers: int | None = None) -> RlsTrace:
        """Like a call, but also gives the weights before each update, at about twice the cost."""
        errors, weights = self._adapt("regressors", regressors, desired, workers, keeps_all=True)
        return RlsTrace(errors, weights[..., :-1, :])

    def reset(self) -> None:
        """Go back to the state after construction. `forgetting` stays as it was last set."""
        self._state = self._start

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_scratch": []}  # its size depends on the CPU

    def _array(self, name: str, values: ArrayLike, *, finite: bool) -> NDArray[Any]:
        array = _checks.numeric(name, values)
        if array.dtype.kind == "c" and self._dtype.kind != "c":
            raise TypeError(f"{name} is {array.dtype}, but this filter is real; make it with a complex dtype")
        return _checks._normalized(name, array, self._dtype, 1, finite)

    def _adapt(
        self, name: str, values: ArrayLike, desired: ArrayLike, workers: int | None, keeps_all: bool = False
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        n, is_delay_line, n_threads = self._n_weights, name == "samples", _workers.count(workers)
        # NaN and Inf always reach the kernel's result, so they are looked for only if that fails.
        inputs, targets = (
            self._array(name, values, finite=False),
            self._array("desired", desired, finite=False),
        )
        batch, n_steps = targets.shape[:-1], targets.shape[-1]
        expected = targets.shape if is_delay_line else (*targets.shape, n)
        if inputs.shape != expected and (inputs.size or targets.size):
            raise ValueError(
                f"{name} must have shape {expected}, for {n} weights and desired of shape {targets.shape}, "
                f"not {inputs.shape}"
            )
        if targets.size == 0:
            return np.empty_like(targets), np.empty((*batch, n_steps + 1, n), self._dtype)
        state, n_filters = self._state.spread(batch), math.prod(batch)
        line = state.line
        if is_delay_line:
            inputs = _checks.read_only(
                np.ascontiguousarray(np.concatenate([inputs[..., ::-1], line], axis=-1))
            )
            line = inputs[..., : n - 1].copy()
        factors, energies, errors = state.factors.copy(), state.energies.copy(), np.empty_like(targets)
        weights = np.empty((*batch, n_steps + 1 if keeps_all else 1, n), self._dtype)

        def work(start: int, stop: int) -> bool:
            try:
                scratch = self._scratch.pop()
            except IndexError:  # another thread has it, or this is a copy
                scratch = rls_scratch(n, self._dtype)
            is_finite = update_rls(
                inputs.reshape(n_filters, -1)[start:stop],
                targets.reshape(n_filters, -1)[start:stop],
                is_delay_line,
                self._forgetting,
                self._floors,
                factors.reshape(n_filters, n, -1)[start:stop],
                energies.reshape(n_filters, -1)[start:stop],
                scratch,
                errors.reshape(n_filters, -1)[start:stop],
                weights.reshape(n_filters, -1, n)[start:stop],
            )
            self._scratch.append(scratch)
            return is_finite

        if not all(_workers.share(work, n_filters, n_threads)):
            self._array(name, values, finite=True)
            self._array("desired", desired, finite=True)
            raise ValueError(f"{name} or desired is too large to adapt to in {self._dtype}")
        self._state = _State(factors, energies, weights[..., -1, :].copy(), line)
        return errors, weights


def _checked_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    choices = "complex128, complex64, float64 or float32"
    try:
        result = np.dtype(dtype)
    except TypeError:
        raise TypeError(f"dtype must be {choices}, not {dtype!r}") from None
    if result not in (np.complex128, np.complex64, np.float64, np.float32):
        raise ValueError(f"dtype must be {choices}, not {result}")
    return result


def _bordered(upper: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(np.concatenate([upper, upper @ weights[..., None]], axis=-1))
