"""Diagnostics, and the exceptions that carry them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

_SHOWN_WIDTH = 120
_SHOWN_USES = 4
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot steer a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class Span(NamedTuple):
    """Character offsets into a model's text, or into that of the frame."""

    start: int
    end: int
    frame: "Frame | None" = None


@dataclass(frozen=True, eq=False)
class Frame:
    """An imported file or a function's body, and the place that brought it in."""

    source: "Source"
    use: Span
    # What to say at that place.
    note: str


@dataclass(frozen=True)
class Diagnostic:
    """Where something is wrong, what, and how to mend it. Lines and columns count from 1."""

    message: str
    help: str = ""
    severity: str = "error"
    file: str = ""
    line: int = 0
    column: int = 0
    width: int = 1
    text: str = ""
    # In a function or an imported file: each call and import that led here, the outermost last.
    notes: tuple["Diagnostic", ...] = ()

    def __str__(self) -> str:
        rows = [f"{self.severity}: {self.message}"]
        if self.line:
            skipped = max(0, self.column - 80) if len(self.text) > _SHOWN_WIDTH else 0
            shown = self.text[skipped : skipped + _SHOWN_WIDTH]
            shown = "".join(char if char.isprintable() else " " for char in shown)
            indent = self.column - 1 - skipped
            carets = "^" * max(1, min(self.width, len(shown) - indent))
            gutter = " " * len(str(self.line))
            rows += [
                f" {gutter}--> {self.file}:{self.line}:{self.column}",
                f" {self.line} | {shown}",
                f" {gutter} | {' ' * indent}{carets}",
            ]
        elif self.file:
            rows.append(f"  --> {self.file}")
        if self.help:
            rows.append(f"  help: {self.help}")
        return printable("\n".join([*rows, *map(str, self.notes)]))


@dataclass(frozen=True)
class Source:
    """A model's text and the name it is shown under."""

    name: str
    text: str
    # Help for any error at a character outside ASCII, if the encoding had to be guessed.
    misreading: str = ""

    def at(self, span: Span) -> str:
        return (span.frame.source if span.frame else self).text[span.start : span.end]

    def uses_of(self, frame: Frame) -> tuple[Diagnostic, ...]:
        frames = [frame]
        while outer := frames[-1].use.frame:
            frames.append(outer)
        del frames[_SHOWN_USES - 1 : -1]
        return tuple(
            (frame.use.frame.source if frame.use.frame else self).diagnose(
                frame.use._replace(frame=None), frame.note, severity="note"
            )
            for frame in frames
        )

    def diagnose(
        self, span: Span | None, message: str, help: str = "", severity: str = "error"
    ) -> Diagnostic:
        if span is None:
            return Diagnostic(message, help, severity, self.name)
        if span.frame is not None:
            inner = span.frame.source.diagnose(Span(span.start, span.end), message, help, severity)
            return replace(inner, notes=self.uses_of(span.frame))
        if self.misreading and severity == "error" and not self.at(span).isascii():
            help = self.misreading
        first = self.text.rfind("\n", 0, span.start) + 1
        last = self.text.find("\n", span.start)
        return Diagnostic(
            message,
            help,
            severity,
            self.name,
            line=self.text.count("\n", 0, span.start) + 1,
            column=span.start - first + 1,
            width=span.end - span.start,
            text=self.text[first : last if last >= 0 else None],
        )


class Remark(NamedTuple):
    """How a file was read. Where that could be a misreading, `help` says how to rule it out."""

    message: str
    help: str = ""


Listener = Callable[[Remark], object]


class Fault(Exception):
    """A fault in users' input, on its way to becoming a Diagnostic."""

    def __init__(self, message: str, help: str = "", span: Span | None = None) -> None:
        super().__init__(message)
        self.message, self.help, self.span = message, help, span


class ModelError(ValueError):
    """A bad model or call. `diagnostics` lists everything that is wrong with it."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = list(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class SimulatorError(RuntimeError):
    """The model could not be evaluated, or its runs could not be stored."""

    def __str__(self) -> str:
        return printable(super().__str__())


def bad_call(message: str, help: str = "", file: str = "") -> ModelError:
    return ModelError([Diagnostic(message, help, file=file)])
