"""Peers that run as separate programs, for their licences' sake or because they need their own Python.

Each is a driver in drivers/. It prints its peer's version, and then answers one line with one line:

    JOB NUMBER ...   Read the inputs from the files 0, 1, ... of the working folder, do the job, write what
                     came out to the file `out`, and print a ticket. Files hold doubles, in pairs if complex.
    time TICKET      Do that job again, and print the seconds for each unit of it.
"""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

DRIVERS = Path(__file__).with_name("drivers")

#: Does a job once, and returns the seconds for each unit of it.
Timer = Callable[[], float]


class NotInstalledError(Exception):
    pass


class Program:
    """It starts when first needed. `build(folder)` gives its command, or None if its peer is missing."""

    def __init__(self, name: str, build: Callable[[Path], list[str] | None]) -> None:
        self.name, self._build, self._stack = name, build, contextlib.ExitStack()
        #: None until it has run.
        self.version: str | None = None

    @functools.cached_property
    def _process(self) -> "subprocess.Popen[str] | None":
        self._folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        if (command := self._build(self._folder)) is None:
            return None
        pipe, log = subprocess.PIPE, self._stack.enter_context((self._folder / "log").open("w"))
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, cwd=self._folder, text=True)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        self.version = self._answer(process)
        return process

    def _answer(self, process: Any) -> str:
        if not (line := process.stdout.readline()):
            raise RuntimeError(f"{self.name}'s driver failed:\n{(self._folder / 'log').read_text()}")
        return line.strip()

    def _ask(self, *words: object) -> str:
        print(*words, file=self._process.stdin, flush=True)
        return self._answer(self._process)

    def run(self, job: str, *numbers: float, inputs: Sequence[ArrayLike] = ()) -> tuple[NDArray[Any], Timer]:
        """The job's output, as flat doubles, and its timer."""
        if self._process is None:
            raise NotInstalledError
        for number, values in enumerate(inputs):
            np.asarray(values, complex if np.iscomplexobj(values) else float).tofile(
                self._folder / str(number)
            )
        ticket = self._ask(job, *numbers)
        return np.fromfile(self._folder / "out"), lambda: float(self._ask("time", ticket))

    def close(self) -> None:
        self._stack.close()
        vars(self).pop("_process", None)


def _in_python(module: str, *defaults: str) -> Callable[[Path], list[str] | None]:
    """In the interpreter that MODULE_PYTHON names, or else in this one or the first default that has it."""
    variable = f"{module.upper()}_PYTHON"
    probe = f"import importlib.util as u, sys; sys.exit(u.find_spec({module!r}) is None)"

    def build(folder: Path) -> list[str] | None:
        named = os.environ.get(variable)
        for python in map(shutil.which, [named] if named else [sys.executable, *defaults]):
            if python and subprocess.run([python, "-c", probe], cwd=folder).returncode == 0:
                return [os.path.abspath(python), str(DRIVERS / f"with_{module}.py")]
        if named:
            raise ValueError(f"{variable} is {named}, which is no Python with {module} installed")
        return None

    return build


def _compiled(library: str, header: str) -> Callable[[Path], list[str] | None]:
    def build(folder: Path) -> list[str] | None:
        compiler, program = shutil.which(os.environ.get("CXX", "c++")), str(folder / "driver")
        probe = f"#if !__has_include(<{header}>)\n#error\n#endif\n".encode()
        if (
            not compiler
            or subprocess.run([compiler, "-E", "-xc++", "-"], input=probe, capture_output=True).returncode
        ):
            return None
        source = DRIVERS / f"with_{library}.cpp"
        subprocess.run([compiler, "-std=c++17", "-O2", source, "-o", program, f"-l{library}"], check=True)
        return [program]

    return build


SIONNA = Program("Sionna", _in_python("sionna"))
HERMESPY = Program("HermesPy", _in_python("hermespy"))
GNURADIO = Program("GNU Radio", _in_python("gnuradio", "/usr/bin/python3"))
ITPP = Program("IT++", _compiled("itpp", "itpp/itcomm.h"))
LIQUID = Program("liquid-dsp", _compiled("liquid", "liquid/liquid.h"))
PROGRAMS = [SIONNA, HERMESPY, GNURADIO, ITPP, LIQUID]
