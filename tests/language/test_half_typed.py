import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.errors import Source
from reldsl.language.syntax.formatter import format_pieces, format_source
from reldsl.language.syntax.half_typed import parse_half_typed, pieces_of
from reldsl.language.syntax.parser import parse_what_can_be, read_source

MODELS = [
    read_source(path).text
    for folder in ("models", "examples", "benchmarks")
    for path in sorted((ROOT / folder).rglob("*.rel"))
]
# Each has a line that looks like the start of a statement, and is none.
LOOK_ALIKES = [
    "observe 2 *\n  mu ~ Normal(mean = X, std = 1)\nlet a = 1",
    "let a = 1 +\n  observe [2]\nlet b = a",
    "let a = max(1,\n  copula(2))\n",
    "let a = (if b < 1 then\n  design else 2)\n",
    "observe [3] ~ Normal(mean = 0, std = 1)\nlet a = sum(observe)",
]


def assert_like_its_plain_twin(text):
    quick, plain = (parse(Source("m", text)) for parse in (parse_half_typed, parse_what_can_be))
    assert bool(quick.errors) == bool(plain.errors)
    if not plain.errors:
        assert (quick.statements, quick.extents) == (plain.statements, plain.extents)
        assert format_pieces([*pieces_of(quick.source)]) == format_source(plain.source)
    lines = text.split("\n")
    assert all(own.text == lines[own.line - 1] for own in quick.errors)


@pytest.mark.slow
def test_whole_models_are_parsed_as_ever():
    for text in MODELS:
        assert_like_its_plain_twin(text)


@pytest.mark.parametrize("text", LOOK_ALIKES)
def test_a_line_may_only_look_like_a_start(text):
    assert not parse_half_typed(Source("m", text)).errors
    assert_like_its_plain_twin(text)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.sampled_from(MODELS),
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from(["", "\n", "(", "]", '"', "#", "~", " +\n", "{", "\nlet ", "é"]),
)
def test_an_edit_is_an_error_exactly_if_it_is_one_for_the_plain_parser(text, where, cut, typed):
    place = int(where * len(text))
    assert_like_its_plain_twin(text[:place] + typed + text[place + cut :])
