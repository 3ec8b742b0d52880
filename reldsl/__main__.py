"""Starts the command. Ctrl-C is taken over before anything slow is imported."""

import gc

from reldsl.support.interrupts import leave_when_interrupted


def main() -> None:
    leave_when_interrupted()
    from reldsl.cli.app import main

    try:
        main()
    finally:
        # Else Python looks for garbage among all its objects once more as it ends.
        gc.freeze()


if __name__ == "__main__":
    main()
