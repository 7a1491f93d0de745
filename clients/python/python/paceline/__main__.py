"""The `paceline` command, which the native module runs inside this process."""

import os
import signal
import sys
from typing import NoReturn

from ._native import run_command


def main() -> NoReturn:
    # Python changes these signals at startup. It also ignores SIGPIPE, as a Rust program does.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    _open_closed_streams()
    # The command's threads may still be running, and the interpreter has nothing to clean up.
    os._exit(run_command(["paceline", *sys.argv[1:]]))


def _open_closed_streams() -> None:
    """Points closed standard streams at the null device, so that no socket takes their place."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


if __name__ == "__main__":
    main()
