"""The picture of `fastchan receive --plot`, from a bounded share of a stream of any length."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan.cli._grid_plot import decibels, draw_maps, set_title, with_unit

_MAX_ROWS = 600
_MAX_CELLS = 30_000


class Sketch:
    """Keeps the response of evenly spaced symbols, and a random share of the data cells."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, NDArray[Any]]] = []
        self._n_seen, self._step = 0, 1
        self._cells, self._share, self._rng = np.empty(0, np.complex64), 1.0, np.random.default_rng(0)

    def add(self, times: NDArray[Any], response: NDArray[Any], cells: NDArray[Any]) -> None:
        kept = slice(-self._n_seen % self._step, None, self._step)
        self._rows += [(time, row.copy()) for time, row in zip(times[kept], response[kept], strict=True)]
        self._n_seen += len(times)
        while len(self._rows) > _MAX_ROWS:
            self._rows, self._step = self._rows[::2], 2 * self._step
        self._cells = np.r_[self._cells, cells[self._rng.random(len(cells)) < self._share]]
        while len(self._cells) > _MAX_CELLS:
            self._cells, self._share = self._cells[self._rng.random(len(self._cells)) < 0.5], self._share / 2

    def draw(self, figure: Any, frequencies: NDArray[Any], name: str) -> None:
        times, response = (np.array(column) for column in zip(*self._rows, strict=True))
        set_title(figure, name)
        maps, (paths, cells) = figure.subplots(2, 2)
        draw_maps(
            figure, maps, response, with_unit(times, "time", "s"), with_unit(frequencies, "frequency", "Hz")
        )
        _draw_delays(paths, response, frequencies)
        size = np.clip(300 / np.sqrt(len(self._cells) + 1), 2, 8)
        cells.plot(self._cells.real, self._cells.imag, ".", ms=size, mew=0, alpha=0.4, rasterized=True)
        cells.set(title="Equalized data cells", xlabel="I", ylabel="Q", xlim=(-2, 2), ylim=(-2, 2), aspect=1)
        for axes in (paths, cells):
            axes.grid(alpha=0.3)


def _draw_delays(axes: Any, response: NDArray[Any], frequencies: NDArray[Any]) -> None:
    spacing = np.diff(frequencies).min() if len(frequencies) > 1 else 1.0
    bins = np.rint((frequencies - frequencies[0]) / spacing).astype(int)
    size, powers = 4 * (bins[-1] + 1), 0
    band, taper = np.arange(bins[-1] + 1), np.hanning(bins[-1] + 3)[1:-1]
    for row in response:
        filled = np.interp(band, bins, row)  # a hole, as at DC, would show as a floor
        powers = powers + np.abs(np.fft.fftshift(np.fft.ifft(filled * taper, size))) ** 2
    levels = decibels(np.sqrt(powers))
    levels -= levels.max()
    first, last = np.flatnonzero(levels > -35)[[0, -1]]
    shown = slice(max(first - 16 - (last - first) // 4, 0), last + 16 + (last - first) // 4)
    delays, label = with_unit(np.fft.fftshift(np.fft.fftfreq(size, spacing))[shown], "delay", "s")
    axes.plot(delays, levels[shown])
    axes.set(title="Delay profile of the estimate", xlabel=label, ylabel="power, dB", ylim=(-45, 2))
