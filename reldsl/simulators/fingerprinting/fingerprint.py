"""What can be known of a simulator before it runs. What its runs then read is added to that."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from reldsl.problem.simulator import command_inputs
from reldsl.simulators.fingerprinting.named import variables_among
from reldsl.simulators.fingerprinting.reach import OF_NEWER_PYTHONS, Reach, reach_of
from reldsl.simulators.fingerprinting.sources import digest_now, digest_of_content, in_words
from reldsl.simulators.job import Job
from reldsl.support.portable import is_absolute

BLOCK = "its block in the model"


@dataclass(frozen=True)
class Fingerprint:
    # A digest for each file or value, by the name under which a change is reported.
    parts: Mapping[str, str]
    # The digests of those that are files, by path.
    files: Mapping[str, str]
    # Of a bound function.
    reach: Reach | None

    @cached_property
    def identity(self) -> str:
        return _hash(sorted(self.parts.items()))


def fingerprint_of(job: Job, ignored: tuple[str, ...] = OF_NEWER_PYTHONS) -> Fingerprint:
    spec = job.spec
    block = [spec.inputs, spec.outputs, spec.python, spec.vectorized, spec.command, spec.shell]
    block += [sorted(p.identity for p in spec.patterns), spec.version, *[spec.name] * spec.manual]
    # A store may hold runs whose command got its placeholders as they stand.
    block += ["filled"] * bool(command_inputs(spec))
    # A program may treat 3 and 3.0 differently.
    parts = {BLOCK: _hash([*block, *[{"whole": spec.whole}] * bool(spec.whole)])}
    listed = {name: file for name, file in job.files.items() if name not in job.unlisted}
    files = {file.origin: digest_of_content(file.data) for file in listed.values()}
    files.update({path: digest_now(path) for path in job.outside})
    named = [(name, file.origin) for name, file in listed.items()]
    for name, path in [*named, *((path, path) for path in job.outside)]:
        # So that it may lie elsewhere on another machine.
        short = os.path.basename(path) if is_absolute(name) or name == path else name
        parts[short] = parts.get(short, "") + files[path]
    for name, (text, _) in job.templates.items():
        parts[f"the template {name}"] = _hash(text.replace("\r\n", "\n"))
    reach = reach_of(job.function, ignored) if callable(job.function) else None
    if reach is not None:
        parts.update({label: parts.get(label, "") + part for label, part in reach.parts.items()})
        for source in variables_among(reach.strings if reach.reads_environment else ()):
            parts[in_words(source)] = digest_now(source)
    return Fingerprint(parts, files, reach)


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


# --- Knows a bound function again after its own runs have filled its caches or loaded its modules.
# What a cache holds is part of the fingerprint, since it may be out of date. But if it was filled by
# runs whose files are still as they were, the function is the one that made those runs.

# By the identity after a solve in this process: its parts before, and the digests of what it read.
_filled: dict[str, tuple[Mapping[str, str], set[str], Mapping[str, str]]] = {}


def remember_filling(before: Fingerprint, after: Fingerprint, read: Mapping[str, str]) -> None:
    assert before.reach is not None
    empty = before.reach.empty
    changed = {label for label, part in before.parts.items() if after.parts.get(label) != part}
    if after.identity != before.identity and changed <= empty:
        _filled[after.identity] = before.parts, empty, read


def as_before_filling(now: Fingerprint) -> Fingerprint:
    if now.reach is None or now.identity not in _filled:
        return now
    parts, empty, read = _filled[now.identity]
    if any(digest_now(source) != digest for source, digest in read.items()):
        return now
    now.reach.empty = empty
    return Fingerprint(parts, now.files, now.reach)
