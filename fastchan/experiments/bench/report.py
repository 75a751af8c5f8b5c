"""Our own figures on this machine, in the form that `fastchan bench --json` prints."""

import contextlib
import importlib.metadata
import platform
import re
from functools import partial
from pathlib import Path
from typing import Any

import scipy
from numpy.typing import DTypeLike

from fastchan.experiments.bench.timing import best_times
from fastchan.experiments.bench.workloads import Workload
from fastchan.kernels.target import VECTOR_BYTES

#: Of the JSON. Fields may be added within a version; none is removed, or changes its meaning.
FORMAT_VERSION = 1


def machine() -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text("latin-1"), re.M):
            cpu = found[1].strip()
    return {
        "cpu": cpu,
        "vector_bits": 8 * VECTOR_BYTES,
        "system": f"{platform.system()} {platform.machine()}",
    }


def dependencies() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in ("numba", "numpy", "scipy")}
    return {"python": platform.python_version(), **versions}


def measure(workload: Workload, dtype: DTypeLike, seconds: float) -> dict[str, Any]:
    job = workload.job(dtype)
    calls = {"ours": job.call} | ({} if job.blocks is None else {"fft": partial(scipy.fft.fft, job.blocks)})
    times = best_times(calls, seconds)
    return {
        "name": workload.name,
        "title": workload.title,
        "unit": workload.unit,
        "units_per_call": job.count,
        "seconds_per_unit": times["ours"] / job.count,
        "ffts": times["ours"] / times["fft"] if "fft" in times else None,
    }
