id: fastchan_fading_channel
label: Fading Channel
category: '[fastchan]'

parameters:
-   id: profile
    label: Profile
    dtype: raw
    default: fc.Profile.named("TDL-C", delay_spread=300e-9)
-   id: sample_rate
    label: Sample rate (Hz)
    dtype: real
    default: samp_rate
-   id: doppler
    label: Doppler (Hz)
    dtype: real
    default: '100'
-   id: seed
    label: Seed
    dtype: raw
    default: None
-   id: n_tx
    label: Transmit antennas
    dtype: int
    default: '1'
    hide: part
-   id: n_rx
    label: Receive antennas
    dtype: int
    default: '1'
    hide: part
-   id: options
    label: Other arguments
    dtype: raw
    default: '{}'
    hide: part

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ n_tx }

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ n_rx }

templates:
    imports: |-
        import fastchan as fc
        import fastchan.compat.gnuradio
    make: >-
        fastchan.compat.gnuradio.FadingChannel(${profile}, sample_rate=${sample_rate}, doppler=${doppler},
        rng=${seed}, n_tx=${n_tx}, n_rx=${n_rx}, **${options})

documentation: |-
    fastchan.FadingChannel. It adds no noise. When the input ends, the channel's tail follows.
    The flowgraph needs an Import block with "import fastchan as fc".

file_format: 1
