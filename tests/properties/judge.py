"""Running one public call, and judging what comes of it."""

import copy
import dataclasses
import dis
import inspect
import numbers
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastchan

PACKAGE = str(Path(fastchan.__file__).parent)
RAISE = dis.opmap["RAISE_VARARGS"]


@dataclasses.dataclass(frozen=True)
class Made:
    """An argument that is the result of another entry."""

    name: str


@dataclasses.dataclass(frozen=True)
class Call:
    """A call that works. For a method, `owner` names the entry that makes its object."""

    function: Callable
    arguments: dict
    owner: str | None = None
    within: Callable | None = None  # uses the result inside its `with` block, and gives what to judge
    linear: tuple = ()  # an argument, and the field (or "" for the result) that is in proportion to it
    passes_nan: bool = False  # as documented
    also_raises: tuple = ()  # documented errors besides ValueError and TypeError
    plain_errors: bool = False  # they are its peer's, or Python's own in code that Numba must compile
    excused: tuple = ()  # arguments, or (argument, mistake), that are not tried
    arrays_only: bool = False  # it refuses lists, and writes to `state` and `weights`
    words: tuple = ()  # by which its messages call an argument

    @property
    def parameters(self):
        return [name for name in inspect.signature(self.function).parameters if name != "self"]


class Refused(Exception):
    """A clear error."""


class Table(dict):
    """Calls by name. After a space, a name may say which of several setups it is."""

    def __init__(self):
        self._made = {}

    def made(self, name, single=False):
        if (name, single) not in self._made:
            self._made[name, single] = self._call(self[name], self.arguments(name, single), single)
        return copy.deepcopy(self._made[name, single])

    def arguments(self, name, single=False):
        """New copies. `single` asks for complex64 wherever there is a choice."""
        call, arguments = self[name], {}
        for key, value in call.arguments.items():
            arguments[key] = self.made(value.name, single) if isinstance(value, Made) else copy.copy(value)
            if single and isinstance(value, np.ndarray) and value.dtype == complex and not call.arrays_only:
                arguments[key] = value.astype(np.complex64)
        return arguments | ({"dtype": np.complex64} if single and "dtype" in call.parameters else {})

    def _call(self, call, arguments, single, owner=None):
        if call.owner:
            return call.function(self.made(call.owner, single) if owner is None else owner, **arguments)
        if call.within:
            with call.function(**arguments) as opened:
                return call.within(opened)
        return call.function(**arguments)

    def outcome(self, name, arguments, single=False):
        """All the numbers that a call gives, by their place. A new object has its methods called too."""
        call = self[name]
        result = self._judged([call], lambda: self._call(call, arguments, single))
        found = self._judged([call], lambda: dict(numbers_in(result, "")))
        for other, method in self.items():
            if method.owner == name:
                given = self.arguments(other, single)
                try:
                    found |= self._judged(
                        [call, method],
                        lambda: dict(numbers_in(self._call(method, given, single, result), other)),  # noqa: B023
                    )
                except Refused:
                    continue
        return found

    def _judged(self, calls, run):
        """An error is clear if the package raised it on purpose, and it names an argument."""
        try:
            return run()
        except (ValueError, TypeError, *calls[-1].also_raises) as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            code = last.tb_frame.f_code
            names = [word for call in calls for word in (*call.parameters, *call.words)]
            names += self[calls[0].owner].parameters if calls[0].owner else []
            is_ours = code.co_filename.startswith(PACKAGE) and code.co_code[last.tb_lasti] == RAISE
            is_named = any(re.search(rf"\b{name}\b", str(error)) for name in names)
            if (is_ours and is_named) or calls[-1].plain_errors or isinstance(error, calls[-1].also_raises):
                raise Refused(str(error)) from error
            raise


def numbers_in(value, place, depth=3):
    """(place, array) for a number, an array, and all those in a container or an object's public fields."""
    if isinstance(value, numbers.Number | np.ndarray | np.generic):
        if (array := np.asarray(value)).dtype.kind in "biufc":
            yield place, array
    elif depth and isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers_in(item, f"{place}[{key}]", depth - 1)
    elif depth and type(value).__module__.startswith("fastchan"):
        for field in dir(value):
            if not field.startswith("_"):
                yield from numbers_in(getattr(value, field), f"{place}.{field}", depth - 1)


def assert_no_nan(outcome):
    """A real Inf can be an answer, such as an exact fit in dB. A complex one cannot."""
    for place, array in outcome.items():
        is_bad = ~np.isfinite(array) if array.dtype.kind == "c" else np.isnan(array)
        assert not is_bad.any(), f"the result{place} is NaN"


def assert_close(outcome, expected, tolerance):
    assert outcome.keys() == expected.keys()
    for place, array in outcome.items():
        assert array.shape == expected[place].shape, place
        size = np.abs(expected[place][np.isfinite(expected[place])] * 1.0).max(initial=0)
        np.testing.assert_allclose(array * 1.0, expected[place] * 1.0, 0, tolerance * size, err_msg=place)
