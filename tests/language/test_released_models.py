"""Models written for an earlier release, with the results that it gave."""

import json
import re

import pytest
from helpers import ROOT

import reldsl
from reldsl.errors import Source
from reldsl.language.compiler.calls import FUNCTIONS
from reldsl.language.syntax.formatter import format_source

RELEASED = ROOT / "tests" / "data" / "released"
RESULTS = json.loads((RELEASED / "results.json").read_text())
OLD_FUNCTIONS = """abs sqrt exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh floor ceil sign
    erf sum prod mean dot min max"""
WORDS = """function import copula not design observe require over between minimize characteristic
    show sobol probability pf beta table confidence cases from in each for all"""


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_model_gives_its_results(name):
    model, then = reldsl.compile(RELEASED / name), RESULTS[name]
    form = model.solve(method="form", cache=False)
    sampled = model.solve(method="monte_carlo", samples=then["samples"], seed=1, cache=False)
    assert form.model_hash == then["model_hash"]
    assert form.pf == pytest.approx(then["form"], rel=1e-6)
    assert sampled.pf == then["monte_carlo"]
    assert form.units == {}


def test_every_new_word_is_a_name_in_one_of_them():
    text = "".join(path.read_text() for path in RELEASED.glob("*words.rel"))
    declared = set(re.findall(r"^(?:const |threshold |let )?(\w+)(?:\[\w+\])? [=~]", text, re.M))
    assert declared >= (FUNCTIONS.keys() - set(OLD_FUNCTIONS.split())) | set(WORDS.split())


def test_brackets_that_also_read_as_units_stay_what_they_were_and_warn():
    warnings = [w.message for name in RESULTS for w in reldsl.compile(RELEASED / name).warnings]
    assert [message.partition(",")[0] for message in warnings if "unit" in message] == [
        "[k] is read as an index",
        "[m] is read as an index",
        "[m / s] is read as an index",
        "[N] is read as a length",
    ]


def test_fmt_leaves_them_as_they_were():
    tidy = format_source(Source("", (RELEASED / "words.rel").read_text()))
    assert "let cdf = not[1] - not[2] * (function)\n" in tidy
    assert "let normal_cdf = step[range] - column\n" in tidy
