"""GNU Radio's fading models, soft decoder and Viterbi decoder. Times include the flowgraph's own."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, channels, digital, fec, gr
from serve import Result, read, serve, timer

N_SINUSOIDS, N_LAGS = 16, 88
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def _graph(block: Any, values: Any, n: int, sink: Any) -> Any:
    """`n` items through the block, from `values` over and over."""
    kind = blocks.vector_source_b if values.dtype == np.uint8 else blocks.vector_source_c
    source, graph = kind(values.tolist(), True), gr.top_block()
    graph.connect(source, blocks.head(source.output_signature().sizeof_stream_item(0), n), block, sink)
    return graph


def _output(block: Any, values: Any, sink: Any, n: int = 0) -> Any:
    _graph(block, values, n or len(values), sink).run()
    return np.array(sink.data())


def _timer(make: Callable[[], Any], values: Any, n: int, count: int) -> Callable[[], float]:
    """`n` is large, so that starting the graph's threads hardly counts.

    Some graphs gain by more cores, and some lose by passing their buffers between them, so both are tried.
    """

    def on_cores(cores: set[int]) -> float:
        block = make()
        sink = blocks.null_sink(block.output_signature().sizeof_stream_item(0))
        if cores:
            os.sched_setaffinity(0, cores)
        return timer(_graph(block, values, n, sink).run, count)()

    return lambda: min(on_cores(set(CORES[:1])), on_cores(set(CORES)))


def gains(doppler: float, n: int, n_calls: int) -> Result:
    def make() -> Any:
        return channels.fading_model(N_SINUSOIDS, doppler, False, 0, 1)

    ones = np.ones(n, complex)
    return _output(make(), ones, blocks.vector_sink_c(), n * n_calls), _timer(make, ones, 8 * n, 8 * n)


def channel(doppler: float, rate: float, n_soundings: int) -> Result:
    x, impulses = read(0), read(1)
    delays, sizes = (read(2, float) * rate).tolist(), np.sqrt(read(3, float)).tolist()

    def make(seed: int = 0) -> Any:
        return channels.selective_fading_model(
            N_SINUSOIDS, doppler / rate, False, 0, seed, delays, sizes, N_LAGS
        )

    soundings = [_output(make(100 * i), impulses, blocks.vector_sink_c()) for i in range(n_soundings)]
    return soundings, _timer(make, x, len(x), len(x))


def llrs(noise_var: float) -> Result:
    symbols, points = read(0), read(1)
    qam = digital.constellation_calcdist(
        points.tolist(), [], 4, 1, digital.constellation.NO_NORMALIZATION
    ).base()
    qam.gen_soft_dec_lut(8, noise_var)

    def make() -> Any:
        return digital.constellation_soft_decoder_cf(qam)

    n = 30 * len(symbols)
    return -_output(make(), symbols, blocks.vector_sink_f()), _timer(make, symbols, n, n)


def viterbi(n_bits: int) -> Result:
    soft = np.clip(np.round(128 - 48 * read(0, float)), 0, 255).astype(np.uint8)
    length, n_words = 2 * (n_bits + 6), 200

    def make() -> Any:
        # 109 and 79 are 0o133 and 0o171, read from the other end.
        return fec.decoder(
            fec.cc_decoder.make(n_bits, 7, 2, [109, 79], 0, -1, fec.CC_TERMINATED, False), 1, 1
        )

    # The block may hold its last words back, so it gets spare ones, and its time counts them all as done.
    bits = _output(make(), soft, blocks.vector_sink_b(), len(soft) + 2 * length)[
        : len(soft) // length * n_bits
    ]
    return bits, _timer(make, soft, n_words * length, n_words * n_bits)


if __name__ == "__main__":
    serve(gr.version(), gains=gains, channel=channel, llrs=llrs, viterbi=viterbi)
