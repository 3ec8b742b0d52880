"""Starts the command. Ctrl-C is taken over before anything slow is imported."""

from reldsl.support.interrupts import leave_when_interrupted


def main() -> None:
    leave_when_interrupted()
    from reldsl.cli.app import main

    main()


if __name__ == "__main__":
    main()
