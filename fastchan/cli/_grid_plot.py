"""The picture of `fastchan estimate --plot`, and the parts that `receive` shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan.io.grid import Recording

_MAX_PIXELS = 1500

Axis = tuple[NDArray[np.float64], str]  # values and their label


def draw_fit(figure: Any, recording: Recording, response: NDArray[Any], name: str) -> None:
    """The first frame's response, and cuts through the row and the column with the most pilots."""
    first = (0,) * (response.ndim - 2)
    rows, columns = np.argsort(recording.times), np.argsort(recording.frequencies)
    received, sent, pilots, fitted = (
        array[first][np.ix_(rows, columns)]
        for array in (recording.received, recording.sent, recording.pilot_mask, response)
    )
    pilots = pilots & (sent != 0)
    times, time_label = with_unit(recording.times[rows] - recording.times.min(), "time", "s")
    frequencies, frequency_label = with_unit(recording.frequencies[columns], "frequency", "Hz")
    set_title(figure, name + (", first frame" if response.size > fitted.size else ""))
    maps, (across, along) = figure.subplots(2, 2)
    draw_maps(figure, maps, fitted, (times, time_label), (frequencies, frequency_label))

    row, column = _fullest(pilots.sum(axis=1)), _fullest(pilots.sum(axis=0))
    for axes, line, x, label, title in (
        (across, np.s_[row, :], frequencies, frequency_label, f"Symbol {rows[row]}"),
        (along, np.s_[:, column], times, time_label, f"Subcarrier {columns[column]}"),
    ):
        known = pilots[line]
        measured = decibels(received[line][known]) - decibels(sent[line][known])
        axes.plot(x[known], measured, ".", color="0.55", markersize=4, label="received / sent at the pilots")
        axes.plot(x, decibels(fitted[line]), color="C0", label="estimate")
        low, high = _limits(np.r_[measured, decibels(fitted[line])])
        axes.set(xlabel=label, ylabel="gain, dB", title=title, ylim=(low - 1, high + 1))
        axes.grid(alpha=0.3)
    figure.legend(*across.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


def set_title(figure: Any, text: str) -> None:
    figure.suptitle(text.encode("ascii", "replace").decode(), parse_math=False)


def draw_maps(figure: Any, maps: Any, fitted: NDArray[Any], time: Axis, frequency: Axis) -> None:
    """The gain and the phase of a response, on the two axes of `maps`."""
    (gain_map, phase_map), (times, time_label), (frequencies, frequency_label) = maps, time, frequency
    cut = tuple(slice(None, None, length // _MAX_PIXELS + 1) for length in fitted.shape)
    gains = decibels(fitted[cut])
    low, high = _limits(gains)
    mesh = _edges(frequencies[cut[1]]), _edges(times[cut[0]])
    for axes, values, label, style in (
        (gain_map, gains, "gain, dB", {"vmin": low, "vmax": high}),
        (
            phase_map,
            np.angle(fitted[cut], deg=True),
            "phase, degrees",
            {"vmin": -180, "vmax": 180, "cmap": "twilight"},
        ),
    ):
        figure.colorbar(axes.pcolormesh(*mesh, values, rasterized=True, **style), label=label)
        axes.set(xlabel=frequency_label, ylabel=time_label)
    gain_map.set_title("Estimated gain")
    phase_map.set_title("Estimated phase")


def decibels(values: NDArray[Any]) -> NDArray[np.float64]:
    return 20 * np.log10(np.maximum(np.abs(values.astype(np.complex128)), 1e-300))


def _limits(gains: NDArray[np.float64]) -> tuple[float, float]:
    high = gains.max()
    return min(max(gains.min(), high - 40), high - 0.5), high


def _fullest(counts: NDArray[Any]) -> int:
    """Of the lines with the most pilots, the middle one."""
    lines = np.flatnonzero(counts == counts.max())
    return int(lines[len(lines) // 2])


def _edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    margin = np.median(np.diff(centres)) / 2 if len(centres) > 1 else max(0.5, 1e-3 * abs(centres[0]))
    return np.r_[centres[0] - margin, (centres[1:] + centres[:-1]) / 2, centres[-1] + margin]


def with_unit(values: NDArray[np.float64], name: str, unit: str) -> Axis:
    power = int(np.clip(np.log10(np.abs(values).max() or 1) // 3, -3, 3))
    prefix = ("n", "µ", "m", "", "k", "M", "G")[power + 3]
    return values / 1000.0**power, f"{name}, {prefix}{unit}"
