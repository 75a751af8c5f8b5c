"""Outputs that are open descriptors."""

import os
from pathlib import Path

import numpy as np
import pytest

from fastchan.io.output import check_output, open_output


@pytest.mark.parametrize("through_link", [False, True])
def test_a_descriptor_is_appended_to_and_not_replaced(tmp_path, through_link):
    log = tmp_path / "log"
    log.write_bytes(b"earlier")
    with log.open("ab") as shell:
        path = Path(f"/dev/fd/{shell.fileno()}")
        if through_link:
            (tmp_path / "link").symlink_to(path)
            path = tmp_path / "link"
        check_output(path)
        with pytest.raises(ValueError, match="is the input"):
            check_output(path, inputs=(log,))
        with open_output(path) as file:
            np.savez(file, a=[1, 2])  # which seeks back where it can
        assert os.path.samestat(os.fstat(shell.fileno()), log.stat())
    assert log.read_bytes().startswith(b"earlierPK")
    log.write_bytes(log.read_bytes()[7:])
    with np.load(log) as saved:
        assert saved["a"].tolist() == [1, 2]


def test_dev_stdout_follows_what_was_printed(capfdbinary):
    print("first")
    with open_output(Path("/dev/stdout")) as file:
        file.write(b"second")
    assert capfdbinary.readouterr().out == b"first\nsecond"
