"""What the command prints."""

from reldsl.errors import printable


def show(text: str) -> None:
    print(printable(text), flush=True)
