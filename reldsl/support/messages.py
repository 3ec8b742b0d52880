"""Hints and notices for the user."""

import re
import sys
from collections.abc import Iterable, Mapping

# --- 'Did you mean' hints. A hint is given only for another spelling of the same word.
# A word that merely looks like a known one, as `sort` does `sqrt`, gets none: whoever takes such a
# hint has a model that runs and means something else.

_VOWELS = set("aeiouy")
# Among shorter words, one consonant more or less makes another word: `erf` and `erfc`.
_LONG_WORD = 6
_SHOWN_LINES = 8


def suggest(
    word: str, known: Iterable[str], otherwise: str = "", synonyms: Mapping[str, str] | None = None
) -> str:
    """`synonyms` maps other names, in lower case and without separators, to known ones."""
    names, folded = list(dict.fromkeys(known)), _fold(word)
    for found in (
        [name for name in names if _fold(name) == folded],
        [name for name in names if (synonyms or {}).get(folded) == name],
        [name for name in names if _is_slip(word, name)],
    ):
        if found:
            return f"did you mean '{found[0]}'?" if len(found) == 1 else otherwise
    return otherwise


def _fold(word: str) -> str:
    return re.sub(r"[\s_-]", "", word).casefold()


def _labels(word: str) -> list[str]:
    """Numbers and short subscripts tell things apart: load1 and load2, sigma_x and sigma_y."""
    return re.findall(r"\d+|(?<=_)[^\W\d_]{1,2}(?![^\W\d_])", word.casefold())


def _is_slip(word: str, name: str) -> bool:
    """One pair of letters swapped, or one letter doubled, dropped, added or mistaken."""
    typed, meant = _fold(word), _fold(name)
    if _labels(word) != _labels(name) or min(len(typed), len(meant)) < 3:
        return False
    start = next((i for i, (a, b) in enumerate(zip(typed, meant, strict=False)) if a != b), None)
    start = min(len(typed), len(meant)) if start is None else start
    shorter, longer = sorted((typed[start:], meant[start:]), key=len)
    if len(shorter) == len(longer) and shorter[1::-1] + shorter[2:] == longer:
        return True
    if shorter == longer[1:]:
        if start and longer[0] == meant[start - 1]:
            return True
        letters, is_last = {longer[0]}, not shorter
    elif shorter[1:] == longer[1:]:
        letters, is_last = {shorter[0], longer[0]}, len(shorter) == 1
    else:
        return False
    # A first or last letter is often a prefix or a subscript: asinh and sinh, sigmax and sigmay.
    is_plural = is_last and letters == {"s"} and len(meant) > 3
    is_inner = bool(start) and not is_last
    return (
        is_plural
        or (is_inner and (letters <= _VOWELS or len(meant) >= _LONG_WORD))
        or (is_last and len(typed) < len(meant) and len(meant) >= _LONG_WORD)
    )


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width - 1].rstrip()}…"


def listed(names: list[str], most: int = 4) -> str:
    """Names in a sentence, as in "a, b and 3 more"."""
    more = len(names) - most
    shown = [*names[:most], *[f"{more:,} more"] * (more > 0)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def lines_in_words(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:_SHOWN_LINES]))
    rest = f" and {len(lines) - _SHOWN_LINES:,} more" if len(lines) > _SHOWN_LINES else ""
    return f"line{'s' * (len(lines) > 1)} {shown}{rest}"


def notify(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
