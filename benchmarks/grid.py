"""estimate_grid: its scores on recordings and simulated grids, its speed, its scaling and its memory.

Run `benchmarks/run grid [PART ...]`. The parts are recordings, scenes, speed, scaling and memory.
FASTCHAN_RECORDINGS names the folder of recordings; without it, a simulated grid stands in for LTE's.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft

import fastchan as fc
from benchmarks.grid_scenes import SCENES, Scene
from benchmarks.timing import best_times
from fastchan.estimate.linear import interpolate_linearly
from fastchan.estimate.separable import bases, patch
from fastchan.io.grid import read_recording
from fastchan.metrics import holdout_score_db
from fastchan.reference import grid as twins

FOLDER = os.environ.get("FASTCHAN_RECORDINGS")
RECORDINGS = {path.stem: path for path in sorted(Path(FOLDER).glob("*/*.npz"))} if FOLDER else {}


def simulated(scene: Scene, dtype: str = "complex64") -> dict[str, Any]:
    draw = scene.draw(snr_db=20)
    return draw.arguments | {"received": draw.received.astype(dtype)}


def lte_grid() -> dict[str, Any]:
    if "lte_100prb_port0" in RECORDINGS:
        return read_recording(RECORDINGS["lte_100prb_port0"]).blinded()
    return simulated(Scene(shape=(280, 1200), doppler=0.005, spread=0.015))


def recordings() -> None:
    print(f"{'Holdout score, dB':22}{'linear':>8}{'fastchan':>10}{'gain':>7}{'ms':>7}")
    for name, path in RECORDINGS.items():
        recording = read_recording(path)
        arguments = recording.blinded()
        fit = functools.partial(fc.estimate_grid, **arguments)
        linear, ours = (
            holdout_score_db(response, recording.received, recording.sent, recording.holdout_mask)
            for response in (interpolate_linearly(**arguments), fit().response)
        )
        seconds = best_times({"fit": fit}, 0.2)["fit"]
        print(f"{name:22}{linear:8.2f}{ours:10.2f}{linear - ours:7.2f}{seconds * 1e3:7.0f}")


def scenes() -> None:
    snrs = (-5, 10, 30, 60)
    print("Error over all cells in dB, mean of 3 draws: ours (above Wiener's, above linear's)")
    print(f"{'SNR, dB':28}" + "".join(f"{snr:>21}" for snr in snrs))
    excess = np.empty((len(SCENES), len(snrs), 2))
    for row, (name, scene) in zip(excess, SCENES.items(), strict=True):
        print(f"{name:28}", end="")
        for cell, snr in zip(row, snrs, strict=True):
            errors = np.zeros(3)
            for draw in (scene.draw(snr, seed) for seed in range(3)):
                fit, linear = fc.estimate_grid(**draw.arguments), interpolate_linearly(**draw.arguments)
                errors += [draw.error(response) / 3 for response in (fit.response, draw.wiener(), linear)]
            ours, *others = 10 * np.log10(errors)
            cell[:] = ours - np.array(others)
            print(f"{ours:7.1f} ({cell[0]:+4.1f}, {cell[1]:+5.1f})", end="", flush=True)
        print()
    for name, row in (("median", np.median(excess, axis=0)), ("worst", excess.max(axis=0))):
        print(f"{name:28}" + "".join(f"{'':7} ({wiener:+4.1f}, {linear:+5.1f})" for wiener, linear in row))


def in_numpy(arguments: dict[str, Any]) -> fc.GridFit:
    """The same fit, with BLAS and NumPy in the place of each kernel."""
    with (
        mock.patch.object(bases, "multiply_matrices", lambda a, b, out: np.matmul(a, b, out=out)),
        mock.patch.object(bases, "fill_phasors", numpy_phasors),
        mock.patch.object(patch, "fit_separable", twins.fit_separable),
    ):
        return fc.estimate_grid(**arguments)


def numpy_phasors(rates: Any, positions: Any, out: Any) -> None:
    """Real sines and cosines, which are several times faster than the twin's complex exponential."""
    angles = np.outer(rates * (2 * np.pi), positions)
    out.real, out.imag = np.cos(angles), np.sin(angles)


def speed() -> None:
    lte = lte_grid()
    grids = {
        "280 x 1200, complex64": (lte, 1280),
        "280 x 1200, complex128": (lte | {"received": lte["received"].astype(complex)}, 1280),
        "14 x 1200 slot, complex64": (simulated(Scene("nr", (14, 1200), 0.02, 0.04)), 2048),
        "14 x 72 slot, complex64": (simulated(Scene(shape=(14, 72))), 128),
    }
    for name, (arguments, n_fft) in grids.items():
        samples = np.ones((len(arguments["times"]), n_fft), arguments["received"].dtype)
        times = best_times({
            "ours": functools.partial(fc.estimate_grid, **arguments),
            "numpy": functools.partial(in_numpy, arguments),
            "fft": functools.partial(scipy.fft.fft, samples),
        }, 4)  # fmt: skip
        print(
            f"{name:28}{times['ours'] * 1e3:6.1f} ms, {times['ours'] / times['fft']:4.0f} FFTs of {n_fft},"
            f" {times['numpy'] / times['ours']:.1f}x NumPy"
        )


def scaling() -> None:
    """In processor time, since these runs are too long to slip between those of other programs."""
    for shape in [(n, 120) for n in (2000, 8000, 32000)] + [(14, n) for n in (3000, 12000, 48000)]:
        fit = functools.partial(fc.estimate_grid, **simulated(Scene(shape=shape, doppler=0.01, spread=0.02)))
        seconds = min(timeit.repeat(fit, timer=time.process_time, repeat=3, number=1))
        print(f"{shape!s:16}{seconds * 1e3:7.0f} ms, {seconds / np.prod(shape) * 1e9:.0f} ns a cell")


_MEMORY = """
import re, sys, numpy, fastchan
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
before = peak()
fastchan.estimate_grid(**numpy.load(sys.argv[1]))
print(f"{peak() - before:.0f} MB above the import")
"""


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(grid := Path(folder, "grid.npz"), **lte_grid())
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        for run in ("compiling", "compiled"):
            print(f"280 x 1200, {run}: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", _MEMORY, grid], env=environment, check=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recordings, scenes, speed, scaling, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
