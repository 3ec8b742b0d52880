"""A piece of a model's text, made fit to stand in a message or a table."""

import re

from reldsl.syntax.tokens import CLOSER_OF

QUOTED = r""""[^"\n]*"|'[^'\n]*'"""


def as_one_line(text: str) -> str:
    """Without comments, and with the brackets that a span leaves out at its ends."""
    text = " ".join(re.sub(rf"({QUOTED})|#.*", r"\1", text).split())
    unopened, closers = 0, []
    for bracket in re.findall(r"[][()]", re.sub(QUOTED, "", text)):
        if bracket in CLOSER_OF:
            closers.append(CLOSER_OF[bracket])
        elif closers:
            closers.pop()
        else:
            unopened += 1
    return "(" * unopened + text + "".join(reversed(closers))
