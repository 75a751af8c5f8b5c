import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=2000)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of the project."""
    folder = os.environ.get("FASTCHAN_RECORDINGS")
    if not folder:
        pytest.skip("needs the real recordings: set FASTCHAN_RECORDINGS to their folder")
    assert Path(folder).is_dir(), f"FASTCHAN_RECORDINGS is {folder}, which is no folder"
    return Path(folder)
