"""The --frame option, for every command that needs a frame."""

import argparse
from collections.abc import Callable

from fastchan.modem.ici_free import IciFreeFrame
from fastchan.modem.ksp import KspFrame
from fastchan.modem.ofdm import OfdmFrame

_NAMES = "lte[:BLOCKS], nr[:BLOCKS], wifi[:SYMBOLS], wimax[:SYMBOLS], tang, senol or rousseaux"
_STANDARDS: dict[str, Callable[..., OfdmFrame]] = {
    "lte": OfdmFrame.lte,
    "nr": OfdmFrame.nr,
    "wifi": OfdmFrame.wifi,
    "wimax": OfdmFrame.wimax,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--frame", required=True, metavar="NAME", help=_NAMES)


def build(args: argparse.Namespace) -> OfdmFrame | IciFreeFrame | KspFrame:
    name, _, size = args.frame.lower().partition(":")
    if name in _STANDARDS and (size.isdecimal() or not size):
        return _STANDARDS[name](int(size)) if size else _STANDARDS[name]()
    match args.frame.lower():
        case "tang":
            return OfdmFrame.guarded_clusters(n_cp=8, sample_rate=256e3)
        case "senol":
            return IciFreeFrame(n_cp=4, sample_rate=1.024e6)
        case "rousseaux":
            return KspFrame.with_default_pads(sample_rate=1e7)
    raise ValueError(f"--frame must be {_NAMES}, not {args.frame!r}")
