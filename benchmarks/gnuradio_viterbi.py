"""Times GNU Radio's decoder for `benchmarks/coding.py`, as a separate program in GNU Radio's own Python.

Reads a codeword of 8-bit soft decisions from standard input. Prints the best time of one, and its bits.
"""

import sys
import time

from gnuradio import blocks, fec, gr

N_WORDS = 200

if __name__ == "__main__":
    soft = list(sys.stdin.buffer.read())
    n_bits, best = len(soft) // 2 - 6, float("inf")
    for _ in range(10):
        # 109 and 79 are 0o133 and 0o171, read from the other end.
        decoder = fec.cc_decoder.make(n_bits, 7, 2, [109, 79], 0, -1, fec.CC_TERMINATED, False)
        graph, sink = gr.top_block(), blocks.vector_sink_b()
        graph.connect(blocks.vector_source_b(soft * N_WORDS), fec.decoder(decoder, 1, 1), sink)
        start = time.perf_counter()
        graph.run()
        elapsed = time.perf_counter() - start
        best = min(best, elapsed * n_bits / len(sink.data()))
    print(best, "".join(map(str, sink.data()[:n_bits])))
