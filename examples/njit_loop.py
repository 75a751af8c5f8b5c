"""A decision-feedback equalizer in one `numba.njit` loop, built from fastchan's public kernels.

Each decision feeds the next step, so the loop cannot be cut into calls on whole arrays.
"""

import time
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

import fastchan as fc
from fastchan.kernels import apply_taps, new_rls_state, qam_llrs, rls_step

N_SYMBOLS, N_TRAINING, NOISE_VAR = 20_000, 100, 1e-3
N_FORWARD, N_FEEDBACK = 4, 2


@numba.njit
def equalize(received: NDArray[Any], training: NDArray[Any], forgetting: float) -> NDArray[Any]:
    """The LLRs of QPSK. The filter learns from the training symbols, and then from its own decisions."""
    n_weights = N_FORWARD + N_FEEDBACK
    state, weights = new_rls_state(n_weights), np.zeros(n_weights, np.complex128)
    regressor, estimates = np.zeros_like(weights), np.zeros(len(received) - N_FORWARD + 1, np.complex128)
    squared_error = 0.0
    for i in range(len(estimates)):
        for k in range(N_FORWARD):
            regressor[k] = received[i + k]
        for k in range(n_weights):
            estimates[i] += regressor[k] * weights[k]
        decision = complex(np.sign(estimates[i].real), np.sign(estimates[i].imag)) / np.sqrt(2)
        symbol = training[i] if i < len(training) else decision
        error = rls_step(state, regressor, symbol, forgetting, weights)
        if i >= len(training):
            squared_error += abs(error) ** 2
        for k in range(n_weights - 1, N_FORWARD, -1):
            regressor[k] = regressor[k - 1]
        regressor[N_FORWARD] = symbol
    data = estimates[len(training) :]
    return qam_llrs(data, squared_error / len(data), 2)


def main() -> dict[float, float]:
    bits = np.random.default_rng(0).integers(2, size=2 * N_SYMBOLS)
    symbols = fc.Constellation("qpsk").map(bits)
    channel = fc.FadingChannel(fc.Profile([0, 1, 2], [0, -2, -4]), doppler=1e-4, sample_rate=1.0, rng=1)
    received = fc.add_noise(apply_taps(channel.taps(N_SYMBOLS), symbols), NOISE_VAR, rng=2)
    equalize(received, symbols[:N_TRAINING], 1.0)  # compiles
    bers = {}
    for forgetting in (0.97, 1.0):
        start = time.perf_counter()
        llrs = equalize(received, symbols[:N_TRAINING], forgetting)
        nanoseconds = 1e9 * (time.perf_counter() - start) / N_SYMBOLS
        bers[forgetting] = float(np.mean((llrs < 0) != bits[2 * N_TRAINING :][: len(llrs)]))
        print(f"forgetting {forgetting}: BER {bers[forgetting]:.1e}, {nanoseconds:.0f} ns a symbol")
    return bers


if __name__ == "__main__":
    main()
