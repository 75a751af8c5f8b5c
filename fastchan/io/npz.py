"""NumPy's .npz files: reading one that may be broken, and writing one that is larger than memory."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastchan.io import npy
from fastchan.io._reading import MAX_VALUES, blaming, check_names

_CHUNK = 2**22


def read_npz(
    file: IO[bytes], required: Collection[str], optional: Collection[str]
) -> dict[str, NDArray[Any]]:
    with blaming("the file"):
        archive = zipfile.ZipFile(file)
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    check_names(names, required)
    arrays = {}
    for name, member in zip(names, archive.infolist(), strict=True):
        if name in arrays:
            raise ValueError(f"two arrays are named {name}")
        if name in required or name in optional:
            arrays[name] = _read_array(archive, member, name)
    return arrays


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> NDArray[Any]:
    if member.flag_bits & 1:
        raise ValueError(f"{name} is encrypted")
    with blaming(name):
        stream = archive.open(member)
    with stream:
        with blaming(name):
            if stream.read(4) != npy.MAGIC:
                raise ValueError("it is no .npy array")
        shape, is_fortran, dtype, start = npy.read_header(stream, name)
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != member.file_size - start:
            raise ValueError(f"{name} is cut short or damaged (its data does not match its shape, {shape})")
        if math.prod(max(length, 1) for length in shape) > MAX_VALUES:
            raise ValueError(f"{name} has shape {shape}, above the limit of {MAX_VALUES:,} values; split it")
        # The archive's own sizes are claims too, so memory grows only as data arrives.
        data = bytearray()
        with blaming(name):
            while chunk := stream.read(_CHUNK):
                data += chunk
            return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


class Spool:
    """An array that grows by rows in a nameless file in `folder`, on its way into a .npz."""

    def __init__(self, folder: Path | None, dtype: DTypeLike, row: tuple[int, ...] = ()) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._dtype, self._row, self._count = np.dtype(dtype), row, 0

    def append(self, rows: NDArray[Any]) -> None:
        self._file.write(np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8).data)
        self._count += len(rows)

    def save(self, file: IO[bytes]) -> None:
        file.write(npy.header(self._dtype, (self._count, *self._row)))
        self._file.seek(0)
        shutil.copyfileobj(self._file, file)

    def close(self) -> None:
        self._file.close()


def write_npz(file: IO[bytes], arrays: Mapping[str, Spool | ArrayLike]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Spool):
                    array.save(member)
                else:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    file.flush()
