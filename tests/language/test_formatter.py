import json
import re

import pytest
from helpers import ROOT, cli, write
from hypothesis import given
from hypothesis import strategies as st

from reldsl.distributions.copulas import COPULAS
from reldsl.distributions.forms import FORMS
from reldsl.errors import Source
from reldsl.language.compiler.calls import FUNCTIONS
from reldsl.language.syntax.formatter import format_source
from reldsl.language.syntax.parser import parse
from reldsl.language.syntax.tokens import grammar

UNTIDY = """

E[ 2 ]~LogNormal( mean=2.1e11,cov = 0.1 )#steel
A1_long~Normal(mean=-1,std=2)



let a=-E[1]**-2×( A1_long−1 )+
sum( [1,
# inside
2] [1:2]
)
limit g fails when a≥1
solver{
method=form   ,seed=1
    }"""
TIDY = """E[2]    ~ LogNormal(mean = 2.1e11, cov = 0.1)  #steel
A1_long ~ Normal(mean = -1, std = 2)

let a = -E[1]^-2 * (A1_long - 1) +
  sum([1,
    # inside
    2][1:2]
  )
limit g fails when a >= 1
solver {
  method = form, seed = 1
}
"""
MODELS = sorted([*ROOT.glob("models/*.rel"), *ROOT.glob("examples/*/*.rel")])


NEW_FORMS = """import "steel.rel"

const A = 12 [cm^2] * [0.4, 0.42] [m] + [3, 4][k] + range(1, 5) [year] - 2 [kg/(m*s^-2)]
const k = 2
live[50] ~ Gumbel(quantile = 120, p = 0.98, cov = 25 [%]) [kN/m]
T        ~ Normal(mean = -5 [°C], std = A[k])
copula(live, T) = Clayton(tau = 0.5)
function w(b, h) = if not (b == h) and not b != 1 then b * h^2 else [1, 2][h]
observe [27, 24.5] [mm] ~ Normal(mean = T, std = 2) [mm]
observe [3, 4] ~ Poisson(mean = k)
observe -T >= 8 and not (T < 2)
limit g fails when T[1] >= w(1, 2) over range(1, 5) [year]
simulator s { inputs = [live [N/m], k], outputs = [tip [mm], drift[10] [mm], y[k]] }
"""


def test_the_layout_of_units_functions_and_copulas():
    squeezed = re.sub(r" ?([\[\](),=*~]) ?", r"\1", NEW_FORMS).replace("/m]", " / m ]")
    assert format_source(Source("", squeezed)) == NEW_FORMS


def test_the_layout_of_cases_and_steps():
    tidy = """cases from "a.xlsx", sheet = "2026"
cases in in [1, -2] [in]
design k between 1 [m] and (2) for all cases
require beta(a) >= 3.3 each [1, 2] [year]
system fails when a and b over x
minimize 2 * h + 1e4 * pf(a) + max(y(w = [1, 2] [kN]))
"""
    assert format_source(Source("", re.sub(r" ?([\[\](),=*]) ?", r"\1", tidy))) == tidy


def test_the_layout_of_shown_values():
    tidy = "show s\nshow p = probability(s > 3 [mm] and not a < b)\nshow b = quantile(F, 0.1, confidence = 0.95)\n"
    assert (
        format_source(Source("", re.sub(r" ?([(),=>]) ?", r"\1", tidy).replace("w ", "w   ")))
        == tidy
    )


@pytest.mark.parametrize(
    ("text", "word", "scope"),
    [
        ("function w(b) = b", "function", "storage.type"),
        ('import "a.rel"', "import", "storage.type"),
        ("if not a < b", "not", "keyword.control"),
        ("require beta >= 3", "require", "storage.type"),
        ("design A between 1 and 2", "between", "keyword.control"),
        ("design ~ Normal()", "design", None),
        ("show s = sobol(y)", "show", "storage.type"),
        ("show s = sobol(y)", "sobol", "support.function"),
        ("show ~ Normal()", "show", None),
        ('cases from "a.csv"', "cases", "storage.type"),
        ('cases from "a.csv"', "from", "keyword.control"),
        ("cases a in [1, 2]", "in", "keyword.control"),
        ("cases ~ Normal()", "cases", None),
        ("limit in fails when a > 1 [in]", "in", None),
        ("design A between 1 and 2 for all cases", "for all cases", "keyword.control"),
        ("require beta >= 3 each t", "each", "keyword.control"),
        ("system fails when a and b over x", "over", "keyword.control"),
        ("x == 2", "==", "keyword.operator"),
        ("6 [kN/m^2]", "[kN/m^2]", "support.constant.unit"),
        ("Normal(mean = 2) [°C]", "[°C]", "support.constant.unit"),
        ("exponential(x)", "exponential", "support.function"),
        ("function ~ Normal()", "function", None),
        ("let a = import + not", "not", None),
        ("a = P[k]", "[k]", None),
    ],
)
def test_the_editor_grammar_tells_keywords_from_names(text, word, scope):
    rules = json.loads((ROOT / "grammar" / "rel.tmLanguage.json").read_text("utf-8"))["patterns"]
    found = [
        r["name"] for r in rules for match in re.finditer(r["match"], text) if match[0] == word
    ]
    assert found[:1] == [f"{scope}.rel"] * bool(scope)


def test_fmt_and_its_check(tmp_path):
    model = write(tmp_path, m_rel=UNTIDY)
    assert cli("fmt", "--check", model).exit_code == 1
    assert model.read_text("utf-8") == UNTIDY
    assert cli("fmt", model).exit_code == 0
    assert model.read_text("utf-8") == TIDY
    assert cli("fmt", "--check", model, *MODELS).exit_code == 0


@pytest.mark.parametrize("text", ["let a = (1 +", "const v = [1,5, 2,5]"])
def test_a_file_that_does_not_parse_is_left_alone(tmp_path, text):
    assert cli("fmt", write(tmp_path, m_rel=text)).exit_code == 2
    assert (tmp_path / "m.rel").read_text() == text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig", "gbk"])
def test_encoding_and_line_ends_are_kept(tmp_path, encoding):
    comment = "# 中文\r\n" if encoding == "gbk" else "# Träger\r\n"
    (tmp_path / "m.rel").write_bytes(f"{comment}const a=1\r\n".encode(encoding))
    assert cli("fmt", tmp_path / "m.rel").exit_code == 0
    assert (tmp_path / "m.rel").read_bytes() == f"{comment}const a = 1\r\n".encode(encoding)


def meaning(text):
    return re.sub(r"Span\(.*?\)", "", repr(parse(Source("", text)).statements))


@pytest.mark.slow
@given(
    st.sampled_from([UNTIDY, NEW_FORMS, *(path.read_text("utf-8") for path in MODELS)]),
    st.randoms(),
)
def test_formatting_keeps_meaning_and_comments_and_is_idempotent(text, random):
    pieces, depth = [], 0
    for token in grammar().lex(text, dont_ignore=True):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        may_break = token.type != "COMMENT" and (depth > 0 or token in ("+", "*", "=", "and", "\n"))
        extras = ["", "", " ", "\t ", *(["\n", " # a ~ note\n", "\n\n\n"] if may_break else [])]
        pieces += [token, " " if token == "," else "", random.choice(extras)]
    messy = "".join(pieces)
    tidy = format_source(Source("", messy))
    assert meaning(tidy) == meaning(text)
    assert re.findall("#.*", tidy) == [comment.rstrip() for comment in re.findall("#.*", messy)]
    assert format_source(Source("", tidy)) == tidy


def test_the_editor_grammar_knows_every_word():
    rules = json.loads((ROOT / "grammar" / "rel.tmLanguage.json").read_text("utf-8"))["patterns"]
    keywords = [t.pattern.value for t in grammar().terminals if t.pattern.value.isalpha()]
    assert len(keywords) == 15
    for word in [
        *keywords,
        *FUNCTIONS,
        *FORMS,
        *COPULAS,
        "not",
        "copula",
        "at_least",
        "pi",
        "1.5e-3",
        '"a.py"',
        "# note",
    ]:
        found = [re.match(rule["match"], word + "(" * (word[0] != "#")) for rule in rules]
        assert word in [match[0] for match in found if match]


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("observe[3] ~ Normal()", ["Variable"]),
        ("observe [n] ~ Normal()\nlet a = sum(\nobserve)", ["Variable", "Let"]),
        ("observe [max(1, 2)] ~ Normal()\nlet a = observe[1]", ["Variable", "Let"]),
        ("observe [350] ~ Normal()\nobserve x > 1 # observe", ["Measurement", "Observation"]),
        ("show ~ Normal()\nshow show\nshow[2] ~ Normal()\nshow a = show", ["Variable", "Show"] * 2),
        ("observe[1, 2] ~ Normal()", ["Measurement"]),
        (
            "cases[2] ~ Normal()\ncases from in\n[1]\ncases cases in in",
            ["Variable", "CaseList", "CaseList"],
        ),
        (
            "design for between all and for for all cases\nrequire each > each each each",
            ["Design", "Requirement"],
        ),
        ("limit g fails when 1 < if a < b\n then over\n else c over t", ["Limit"]),
        ("over ~ Normal()\nlimit over fails when over >= over over\nover", ["Variable", "Limit"]),
    ],
)
def test_observe_over_and_show_are_names_where_they_can_be(text, kinds):
    statements = parse(Source("m", format_source(Source("m", text)))).statements
    assert [type(statement).__name__ for statement in statements] == kinds
