"""What can be known of a simulator before it runs. What its runs then read is added to that."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from reldsl.evaluation.fingerprinting.named import variables_among
from reldsl.evaluation.fingerprinting.reach import OF_NEWER_PYTHONS, Reach, reach_of
from reldsl.evaluation.fingerprinting.sources import digest_now, digest_of_content, in_words
from reldsl.evaluation.job import Job
from reldsl.problem.simulator import command_inputs
from reldsl.runtime.portable import is_absolute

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
    block += [
        sorted(own.identity for own in spec.patterns),
        spec.version,
        *[spec.name] * spec.manual,
    ]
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
