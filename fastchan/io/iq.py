"""Raw IQ samples in files and pipes, a chunk at a time. They are cf32: little-endian float32, I then Q."""

import json
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks
from fastchan.io.output import check_output, open_output

CF32 = np.dtype("<c8")
CHUNK = 2**15  # samples; a chunk and its result stay in the second cache

# Any bytes read as floats, so other formats must be told by their names and their first bytes.
_OTHER_SUFFIXES = {
    *(f".{kind}{bits}" for kind in ("ci", "cs", "cu", "sc") for bits in (8, 16, 32)),
    *(
        ".cf64",
        ".fc64",
        ".wav",
        ".npy",
        ".npz",
        ".mat",
        ".csv",
        ".txt",
        ".gz",
        ".zip",
        ".sigmf",
        ".sigmf-meta",
    ),
}
_OTHER_HEADERS = {b"RIFF": "WAV", b"\x93NUMPY": "NumPy", b"MATLAB": "MATLAB", b"PK\x03\x04": "ZIP"}
_LARGEST = 1e15  # far above any converter's counts; 30% of all bit patterns lie above it
_ONLY_CF32 = "only raw cf32 (interleaved little-endian float32) is supported"


class IqReader:
    """Iterating gives the samples in chunks of complex64. From a pipe they come as soon as they arrive."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self.name = file, name
        status = os.fstat(file.fileno())
        self._origin = file.tell() if stat.S_ISREG(status.st_mode) else None
        #: None for a pipe. A file can be read again.
        self.n_samples = None if self._origin is None else (status.st_size - self._origin) // CF32.itemsize
        self._has_warned = False

    def __iter__(self) -> Iterator[NDArray[np.complex64]]:
        if self._origin is not None:
            self._file.seek(self._origin)
        done, pending = 0, b""
        while data := self._file.read1(CHUNK * CF32.itemsize - len(pending)):
            data = pending + data
            count = len(data) // CF32.itemsize
            samples, pending = np.frombuffer(data, CF32, count), data[count * CF32.itemsize :]
            for header, kind in _OTHER_HEADERS.items():
                if done == 0 and data.startswith(header):
                    raise ValueError(f"{self.name} is a {kind} file; {_ONLY_CF32}")
            self._check_values(samples.view("<f4"), done)
            done += count
            if count:
                yield samples.astype(np.complex64, copy=False)
        if pending and not self._has_warned:
            self._has_warned = True
            _checks.warn(
                f"{self.name} ends with {len(pending)} bytes of a partial sample, which are left out"
            )

    def _check_values(self, parts: NDArray[Any], first: int) -> None:
        with np.errstate(invalid="ignore"):
            is_sample = np.abs(parts) <= _LARGEST
        if not is_sample.all():
            index = int(np.argmin(is_sample))
            value = f"{parts[index]:.2g}" if np.isfinite(parts[index]) else "NaN or Inf"
            raise ValueError(
                f"{self.name} is {value} at sample {first + index // 2}; is it complex128, integers or "
                f"big-endian? {_ONLY_CF32.capitalize()}"
            )

    def is_at(self, status: os.stat_result) -> bool:
        """Whether this reads the regular file that has that status."""
        return self._origin is not None and os.path.samestat(os.fstat(self._file.fileno()), status)


class IqWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, samples: NDArray[Any]) -> None:
        rest = np.ascontiguousarray(samples, CF32).view(np.uint8).data
        while rest:  # unbuffered, as under PYTHONUNBUFFERED, a write to a pipe stops short at Ctrl-Z
            rest = rest[self._file.write(rest) :]
        self._file.flush()  # a live reader must not wait for the buffer to fill


@contextmanager
def open_reader(name: str) -> Iterator[IqReader]:
    """A file, or standard input for "-"."""
    if name == "-":
        if sys.stdin.isatty():
            raise ValueError("standard input is a terminal; pipe samples in, or name a file")
        yield IqReader(sys.stdin.buffer, "standard input")
        return
    with open(name, "rb") as file:
        _check_format(Path(name))
        yield IqReader(file, name)


@contextmanager
def open_writer(name: str, source: IqReader) -> Iterator[IqWriter]:
    """A file, written whole or not at all and never over `source`, or standard output for "-"."""
    if name in ("-", "/dev/stdout"):  # as a path, it would replace a file that the shell appends to
        if sys.stdout.isatty():
            raise ValueError("standard output is a terminal; pipe the samples on, or name a file")
        if source.is_at(os.fstat(sys.stdout.fileno())):
            raise ValueError("standard output is the input; give the output another name")
        yield IqWriter(sys.stdout.buffer)
        return
    path = Path(name)
    _check_format(path)
    check_output(path)
    if path.is_file() and source.is_at(path.stat()):
        raise ValueError(f"{path} is the input; give the output another name")
    with open_output(path) as file:
        yield IqWriter(file)


def _check_format(path: Path) -> None:
    if path.suffix.lower() in _OTHER_SUFFIXES:
        raise ValueError(f"{path}: the name says {path.suffix}, but {_ONLY_CF32}")
    meta = path.with_name(path.stem + ".sigmf-meta") if path.suffix.lower() == ".sigmf-data" else None
    if meta is not None and meta.is_file():
        try:
            datatype = json.loads(meta.read_bytes())["global"]["core:datatype"]
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{meta} is not SigMF metadata with a core:datatype") from None
        if datatype != "cf32_le":
            raise ValueError(f"{meta} says that the samples are {datatype}, but {_ONLY_CF32}")
