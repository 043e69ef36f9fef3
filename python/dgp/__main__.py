"""The `dgp` command."""

import signal
import sys

from dgp._native import run_program


def main() -> None:
    """Runs the command with the process's arguments, and exits with its code."""
    # The program answers Ctrl-C itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(run_program(["dgp", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
