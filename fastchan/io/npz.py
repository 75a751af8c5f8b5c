"""Reading numeric arrays from a .npz file that may be broken. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The most values that one array may hold.
MAX_VALUES = 2**28

_CHUNK = 2**22


def read_arrays(
    path: Path, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, NDArray[Any]]:
    """The named arrays. Others in the file are not read. A fault is a ValueError or an OSError."""
    with path.open("rb") as file:
        if not file.seekable():
            raise ValueError("a .npz file cannot be read from a pipe")
        magic = file.read(6)
        if not magic:
            raise ValueError("the file is empty")
        if magic == np.lib.format.MAGIC_PREFIX:
            raise ValueError("this is a single .npy array, not a .npz file; save the arrays with numpy.savez")
        if not magic.startswith(b"PK"):
            raise ValueError("this is not a .npz file; save the arrays with numpy.savez")
        with _blaming("the file"):
            archive = zipfile.ZipFile(file)
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if missing := [name for name in required if name not in names]:
            found = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
            raise ValueError(f"no array named {' or '.join(missing)}; the file has {found or 'none'}")
        arrays = {}
        for name, member in zip(names, archive.infolist(), strict=True):
            if name in arrays:
                raise ValueError(f"two arrays are named {name}")
            if name in required or name in optional:
                arrays[name] = _read_array(archive, member, name)
        return arrays


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    """zipfile, its codecs and NumPy's header parser raise a dozen unrelated types over bad bytes."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{what} is cut short or damaged ({str(error)[:100] or type(error).__name__})"
        ) from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> NDArray[Any]:
    if member.flag_bits & 1:
        raise ValueError(f"{name} is encrypted")
    with _blaming(name):
        stream = archive.open(member)
    with stream:
        with _blaming(name):
            is_first = np.lib.format.read_magic(stream) == (1, 0)
            read_header = (
                np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read_header(stream)
        if dtype.kind not in "biufc":
            held = "pickled Python objects" if dtype.hasobject else dtype
            raise ValueError(f"{name} must hold numbers, not {held}")
        n_bytes = math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or n_bytes != member.file_size - stream.tell():
            raise ValueError(f"{name} is cut short or damaged (its data does not match its shape, {shape})")
        if math.prod(max(length, 1) for length in shape) > MAX_VALUES:
            raise ValueError(f"{name} has shape {shape}, above the limit of {MAX_VALUES:,} values; split it")
        # The archive's own sizes are claims too, so memory grows only as data arrives.
        data = bytearray()
        with _blaming(name):
            while chunk := stream.read(_CHUNK):
                data += chunk
            return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")
