import csv

import numpy as np
import pytest

from fastchan.io.table import write_csv


def read(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_numbers_stay_numbers_and_text_stays_text(tmp_path):
    numbers = [-3, np.int64(7), np.float64(-0.1), np.float32(0.1), 1 / 3, np.nan, None]
    texts = ["=1+1", "-3 dB", " @x", "+a", 'a,"b"\nc', "Şenol", "plain"]
    write_csv(tmp_path / "t.csv", list("abcdefg"), [numbers, texts])
    assert read(tmp_path / "t.csv")[1:] == [
        ["-3", "7", "-0.1", "0.1", repr(1 / 3), "", ""],
        ["'=1+1", "'-3 dB", "' @x", "'+a", 'a,"b"\nc', "Şenol", "plain"],
    ]


def test_a_bad_row_leaves_the_old_file(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(path, ["a"], [[1]])
    with pytest.raises(ValueError, match=r"rows\[1\] has 2 cells for 1 columns"):
        write_csv(path, ["a"], [[2], [3, 4]])
    assert read(path) == [["a"], ["1"]]
    assert list(tmp_path.iterdir()) == [path]
