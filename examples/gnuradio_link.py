"""An OFDM link as a GNU Radio flowgraph that needs no screen: `python examples/gnuradio_link.py`.

The Doppler is a whole subcarrier, so the channel changes within each symbol.
"""

import numpy as np
from gnuradio import analog, blocks, gr

import fastchan as fc
from fastchan.compat.gnuradio import BemReceiver, FadingChannel

SAMPLE_RATE, DOPPLER, NOISE_VAR, N_SYMBOLS = 256e3, 1e3, 1e-3, 2000

frame = fc.OfdmFrame.guarded_clusters(n_cp=8, sample_rate=SAMPLE_RATE)
profile = fc.Profile.named("Tang", sample_rate=SAMPLE_RATE)
sent = np.random.default_rng(0).integers(2, size=N_SYMBOLS * frame.data_mask.sum() * 2)

source = blocks.vector_source_c(frame.modulate(fc.Constellation("qpsk").map(sent)))
fading = FadingChannel(profile, sample_rate=SAMPLE_RATE, doppler=DOPPLER, rng=1)
noise, adder = analog.noise_source_c(analog.GR_GAUSSIAN, NOISE_VAR**0.5, 2), blocks.add_cc()
receiver = BemReceiver(
    frame,
    profile,
    doppler=DOPPLER,
    noise_var=NOISE_VAR,
    constellation="qpsk",
    timing_offset=fading.channel.latency,
    output="bits",
)
sink = blocks.vector_sink_b()

flowgraph = gr.top_block()
flowgraph.connect(source, fading, adder, receiver, sink)
flowgraph.connect(noise, (adder, 1))
flowgraph.run()

received = np.array(sink.data())
print(f"{received.size} of {sent.size} bits received, bit error rate {np.mean(received != sent):.2e}")
