"""Ctrl-C during the command's imports, which ends it without a traceback. Other programs are left alone.

The package imports this first, since Python imports the whole package before any of the command's code.
"""

import os
import signal
import sys
import threading

INTERRUPTED = 130  # the exit status


def _is_command() -> bool:
    """Whether this process is `limitdyn ...` or `python -m limitdyn ...`."""
    if sys.argv[:1] == ["-m"]:  # as it is until the module has been found
        return sys.orig_argv[-len(sys.argv)] in ("limitdyn", "-mlimitdyn")
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("limitdyn", "limitdyn.exe")


def _leave(*_: object) -> None:
    os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED)  # an exception could come out of a compiled module's import as another one


def imports_are_done() -> None:
    """Let Ctrl-C raise `KeyboardInterrupt` again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
