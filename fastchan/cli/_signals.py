"""Ending a command on a signal by unwinding the stack, so that no half-written file stays behind."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NUMBERS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
#: Seconds until a signal whose exception was dropped is sent again.
_DELAY = 0.02


def _exception(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def _send_to_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # only a real signal ends a wait for input
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        _thread.interrupt_main(signal.Signals(number))


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Raise KeyboardInterrupt on Ctrl-C, and SystemExit on SIGTERM and SIGHUP, wherever they land.

    Python drops an exception from a finalizer or a C library's callback, and Numba is often inside one while
    it compiles or loads a kernel. The signal is then sent again, and also stands for any error that follows.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught, timers, report = 0, [], sys.unraisablehook

    def unwind(number: int, _: Any) -> None:
        nonlocal caught
        caught = number
        raise _exception(number)

    def on_dropped(dropped: Any) -> None:
        if not caught:
            report(dropped)
        elif dropped.exc_type in (KeyboardInterrupt, SystemExit):
            timers.append(threading.Timer(_DELAY, _send_to_main_thread, [caught]))
            timers[-1].start()

    # One that is ignored, as under nohup, stays so.
    heeded = [number for number in _NUMBERS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, unwind) for number in heeded}
    sys.unraisablehook = on_dropped
    try:
        yield
    except Exception:
        if not caught:
            raise
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = report
        for number, handler in previous.items():
            signal.signal(number, handler)
    if caught:
        raise _exception(caught)
