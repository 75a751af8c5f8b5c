import re
import sys

import pytest

from fastchan.cli import main


def rates(output):
    return [float(rate) for rate in re.findall(r"(\d\.\de[-+]\d\d)$", output, re.MULTILINE)]


def test_demo_beats_one_tap_and_draws(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.PNG")]) == 0
    output = capsys.readouterr().out
    linear, told, ours = rates(output)
    assert linear > told > 6 * ours > 0
    assert "samples per second" in output
    assert (tmp_path / "demo.PNG").read_bytes().startswith(b"\x89PNG")


def test_flags_change_the_link(capsys):
    assert main(["demo", "--speed", "100", "--snr-db", "10", "--seed", "2"]) == 0
    _, told, ours = rates(capsys.readouterr().out)
    assert ours == pytest.approx(told, rel=0.1)
    assert told > 0.08


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--speed", "-3"], "--speed must be at least 0"),
        (["--snr-db", "nan"], "--snr-db must be finite"),
        (["--plot", "nowhere/demo.png"], "no such folder"),
        (["--plot", "demo.docx"], "must end in .png"),
    ],
)
def test_a_bad_flag_gets_one_line_before_any_work(flags, message, capsys):
    assert main(["demo", *flags]) == 1
    output, error = capsys.readouterr()
    assert (output, error.count("\n")) == ("", 1)
    assert message in error


def test_plotting_without_matplotlib_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo", "--plot", "demo.png"]) == 1
    assert "pip install matplotlib" in capsys.readouterr().err
