"""What users do to an argument: store it another way, or get it wrong."""

import numpy as np


def _unaligned(array):
    result = np.empty(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    result[...] = array
    return result


def _read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def _in_records(array):
    records = np.zeros(array.shape, [("flag", np.uint8), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


#: The same values, stored another way.
LAYOUTS = {
    "strided": lambda a: np.repeat(a, 2, -1)[..., ::2],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "fortran": np.asfortranarray,
    "swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "unaligned": _unaligned,
    "read-only": _read_only,
    "in records": _in_records,
    "unmasked": np.ma.array,
    "list": lambda a: a.tolist(),
}

#: The types that hold fewer values, or more, than the double precision of each kind.
OTHER_TYPES = {
    "c": [np.complex64, np.clongdouble, np.float64, np.float32, np.float16, np.int8, np.int64, np.bool_],
    "f": [np.float32, np.longdouble, np.float16, np.int16],
    "i": [np.int8, np.uint8, np.uint64, np.int32],
    "b": [np.uint8, np.int64],
}


def _spoiled(value, index):
    def spoil(array):
        result = array.astype(np.result_type(array, np.float32))
        result.flat[index % result.size] = value
        return result

    return spoil


def _scaled(factor):
    return lambda array: array / np.abs(array * 1.0).max() * factor


def _quietly(change):
    def changed(array):
        with np.errstate(all="ignore"):
            return change(array)

    return changed


#: Of an array that was right.
WRONG_ARRAYS = {
    name: _quietly(change)
    for name, change in {
        "one short": lambda a: a[..., :-1],
        "one long": lambda a: np.concatenate([a, a[..., :1]], -1),
        "one row short": lambda a: a[:-1],
        "one column": lambda a: a[..., :1],
        "one row": lambda a: a[:1],
        "no column": lambda a: a[..., :0],
        "no row": lambda a: a[:0],
        "batch": lambda a: np.stack([a, a]),
        "empty batch": lambda a: a[None][:0],
        "many axes": lambda a: a[None, None, None],
        "column vector": lambda a: a[..., None],
        "transposed": lambda a: a.T,
        "flat": lambda a: a.ravel(),
        "one value": lambda a: a.flat[-1],
        "constant": lambda a: np.full_like(a, a.flat[-1]),
        "zeros": np.zeros_like,
        "negated": lambda a: a * -1,
        "imaginary": lambda a: a * 1j,
        "text": lambda a: a.astype(str),
        "objects": lambda a: a.astype(object),
        "masked": lambda a: np.ma.array(a, mask=np.ones(a.shape, bool)),
        "first NaN": _spoiled(np.nan, 0),
        "last Inf": _spoiled(np.inf, -1),
        "middle NaN": _spoiled(np.nan, 37),
        "one huge": _spoiled(3e38, 5),
        **{f"times {x}": _scaled(x) for x in (1e-320, 1e-160, 1e-42, 1e-20, 1e18, 3e38, 1e150, 1.7e308)},
    }.items()
}

# Sizes are small, or too large for any machine.
_VALUES = [
    *(None, True, "", "text", b"bytes", Ellipsis, {}, [], [[1], [2, 3]], (1, 2), np.ones((2, 2))),
    *(-1, 0, 1, 2, 3, 7, np.uint8(20), np.array(2), 2**40, 2**62, -(2**63), 2**70, 10**400),
    *(0.5, -0.5, np.float32(0.25), 1j, np.nan, np.inf, -np.inf, 5e-324, 1e-300, 1e-30, 1e30, 1e300, 1.7e308),
]
#: For any argument.
WRONG_VALUES = {repr(value): value for value in _VALUES}
