"""Stored runs that were read by a pattern with no check that it took each number whole.

Their text is gone. Where the pattern and the stored values leave a cut possible, the run that is
likeliest to show it is made again.
"""

import json
import re
from collections.abc import Callable, Iterator

from reldsl.problem.simulator import Pattern, column_names
from reldsl.simulators.job import Job, Outcome, unpack_values
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Run

# What is left of a number without its exponent, or of its digits after the point.
_MANTISSAS = (0.1, 10.0)
_CAPTURE = re.compile(r"(?<!\\)\((?!\?[^P])")
# Before a capture, these can take no part of a number: a space, the start of a line, or a label.
_ANCHOR = re.compile(r"(\\s\+?|[ \t]\+?|\^|(?<!\\)[^\W\d]|[=:]|\\[)\]|])(\\s\*| \*)?$")
_WHOLE_WORD = re.compile(r"\\S\+\)(\\s(?!\*)| (?!\*)|\$|$)")


def note_of(job: Job, outcome: Outcome) -> str | None:
    """What is stored with a run that has a value, to say that its reading was checked."""
    return json.dumps(dict(outcome.remarks)) if job.spec.patterns else None


def recheck(
    job: Job, shelf: Shelf, repeat: Callable[[bytes], Outcome]
) -> tuple[int, Outcome | None, bytes]:
    """The number of runs that it made; and if one shows a cut, its outcome and its inputs."""
    store, made = shelf.store, 0
    if store is None or all(map(_takes_whole_words, job.spec.patterns)):
        return 0, None, b""
    runs = store.without_note(shelf.id)
    for inputs in dict.fromkeys(run for p in job.spec.patterns for run in _telling(job, p, runs)):
        outcome, made = repeat(inputs), made + 1
        if outcome.is_misread:
            help = f"{outcome.help}. The {len(runs):,} runs that were stored with this pattern are not reused"
            return made, outcome._replace(help=help), inputs
        if outcome.outputs is None:
            shelf.remarks.append(
                f"Stored runs of simulator '{job.spec.name}' are reused, although a run to see whether "
                f"its patterns read whole numbers failed, because {outcome.error}."
            )
            return made, None, b""
    if made:
        store.put_notes(shelf.id, note_of(job, outcome) or "")
    return made, None, b""


def _is_anchored(pattern: Pattern) -> bool:
    starts = [found.start() for found in _CAPTURE.finditer(pattern.regex)]
    return all(_ANCHOR.search(pattern.regex, 0, start) for start in starts)


def _takes_whole_words(pattern: Pattern) -> bool:
    ends = [found.end() for found in _CAPTURE.finditer(pattern.regex)]
    return _is_anchored(pattern) and all(_WHOLE_WORD.match(pattern.regex, end) for end in ends)


def _telling(job: Job, pattern: Pattern, runs: list[Run]) -> Iterator[bytes]:
    """The inputs of runs whose value of this output may have been cut."""
    names = column_names(job.spec.outputs)
    columns = [i for i, name in enumerate(names) if name.partition("[")[0] == pattern.output]
    sizes = sorted(
        (abs(unpack_values(run.outputs or b"")[column]), run.inputs)
        for run in runs
        for column in columns
    )
    if not sizes or _takes_whole_words(pattern):
        return
    mantissas = [inputs for size, inputs in sizes if _MANTISSAS[0] <= size < _MANTISSAS[1]]
    # What stops at a comma or a point is whole.
    are_whole = all(size.is_integer() for size, _ in sizes)
    yield from mantissas[-1:] or [sizes[-1][1]] * are_whole
    # A value that has lost its sign is likeliest near 0.
    if not _is_anchored(pattern):
        yield sizes[0][1]
