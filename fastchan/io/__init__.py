"""IQ samples in files and pipes, a chunk at a time. The modules here are internal; docs/files.md has more."""

from fastchan.io.reader import IqReader, open_iq
from fastchan.io.writer import IqWriter, create_iq

__all__ = ["IqReader", "IqWriter", "create_iq", "open_iq"]
