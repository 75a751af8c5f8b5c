"""What all readers of files that may be broken share."""

import codecs
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

#: The most values that one array may hold.
MAX_VALUES = 2**28


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Archives, their codecs and NumPy's header parser raise a dozen unrelated types over bad bytes."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{what} is cut short or damaged ({str(error)[:100] or type(error).__name__})"
        ) from None


def read_text(file: IO[bytes], name: str, limit: int) -> str:
    """Text as editors save it: UTF-8, UTF-16 or Windows-1252, with or without a BOM, with any line ends."""
    data = bytearray()
    while len(data) <= limit and (more := file.read(2**16)):
        data += more
    if len(data) > limit:
        raise ValueError(f"{name} is over {limit >> 20} MB, too large for a file of its kind")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:  # these formats start with ASCII, so a zero there is half of a 16-bit character
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def check_names(names: list[str], required: Iterable[str], advice: str = "") -> None:
    if missing := [name for name in required if name not in names]:
        found = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
        raise ValueError(f"no array named {' or '.join(missing)}; the file has {found or 'none'}{advice}")
