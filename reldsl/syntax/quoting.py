"""A piece of a model's text, made fit to stand in a message or a table."""

import re

_TEXT = r""""[^"\n]*"|'[^'\n]*'"""
_CLOSER_OF = {"(": ")", "[": "]"}


def as_one_line(text: str) -> str:
    """Without comments, and with the brackets that a span leaves out at its ends."""
    text = " ".join(re.sub(rf"({_TEXT})|#.*", r"\1", text).split())
    unopened, closers = 0, []
    for bracket in re.findall(r"[][()]", re.sub(_TEXT, "", text)):
        if bracket in _CLOSER_OF:
            closers.append(_CLOSER_OF[bracket])
        elif closers:
            closers.pop()
        else:
            unopened += 1
    return "(" * unopened + text + "".join(reversed(closers))
