"""What the user should hear now, and not only with the result, which may be hours away."""

import sys


def notify(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
