"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_output(path: Path, *, inputs: tuple[Path, ...] = ()) -> None:
    """Refuse, before the work starts, a path that cannot be written or that is one of the inputs."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "is a folder, not a file", str(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "no such folder", str(path.parent))
    if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is the input; give the output another name")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "no permission to write", str(path))


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends well. Pipes and devices are opened."""
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()  # write through a link, not over it
    draft = target.with_name(f".fastchan-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft) or (error.errno == errno.ENOSPC and error.filename is None):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
