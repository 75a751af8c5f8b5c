"""The installed `fastchan` command. It lies outside the package so that it runs before the slow imports."""

import signal


def main() -> int:
    # Nothing is written yet, so Ctrl-C may end the process at once, with no traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from fastchan import cli

    return cli.main()
