"""`require`, `characteristic`, `design` and `minimize`, as statements."""

import pytest
from helpers import X, cli, solve, write
from scipy.special import ndtr

import reldsl
from reldsl.errors import Source
from reldsl.language.syntax.formatter import format_source

BASE = f"{X}const t = 3\nlimit g fails when X >= t\n"


def questions(text):
    return reldsl.compile(BASE + text)._compiled.problem.questions


@pytest.mark.parametrize(
    ("written", "limit", "pf"),
    [
        ("beta >= 3.8", None, ndtr(-3.8)),
        ("β ≥ t + 0.8", None, ndtr(-3.8)),
        ("3.8 < beta(g)", "g", ndtr(-3.8)),
        ("Pf(g) < 0.01 [%]", "g", 1e-4),
        ("pf <= (1e-2 / 100)", None, 1e-4),
    ],
)
def test_ways_to_write_a_requirement(written, limit, pf):
    (requirement,) = questions(f"require {written}").requirements
    assert requirement[:3] == (written, limit, pytest.approx(pf))


def test_a_variable_may_be_called_beta_and_every_new_word_may_start_a_line():
    text = """
    beta ~ Normal(mean = 0, std = 1)
    design[2] ~ Normal(mean = 0, std = 1)
    const between = 1
    const minimize = 2
    const require = 3
    function characteristic(x) = 2 * x
    let y = beta +
      characteristic(0 * design[1]) +
      minimize - 2
    limit g fails when y >=
      require * between
    require beta >= 2.5
    design between between
      -1 and require
    minimize -between
    """
    result = solve(text, method="form")
    assert (result.beta, result.requirements[0]["verdict"]) == (pytest.approx(3), "met")


def test_fmt_lays_them_out():
    messy = (
        "require  beta (g)>=3\ncharacteristic (X)=1\ndesign t between(1)and 2[m]\nminimize -t*2\n"
    )
    tidy = "require beta(g) >= 3\ncharacteristic(X) = 1\ndesign t between (1) and 2 [m]\nminimize -t * 2\n"
    assert format_source(Source("", messy)) == tidy


def test_a_requirement_may_stand_in_an_imported_file_and_check_lists_it(tmp_path):
    model = write(
        tmp_path,
        m_rel=f'{BASE}import "code.rel"\ndesign t between 1 and 4',
        code_rel="require beta >=  # class 2\n 3.8",
    )
    assert "requires beta >= 3.8\ndesigns t between 1 and 4\n" in cli("check", model).stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("require beta >= 1e-4", "looks like a probability"),
        ("minimize t", "nothing to vary"),
        ("const s = 1\ndesign s between 0 and 1", "'s' is never used"),
        (
            "const s = t\nlimit h fails when X < -s\ndesign t between 0 and 1\ndesign s between 0 and 1",
            "need 'minimize'",
        ),
    ],
)
def test_warnings(text, message):
    (warning,) = reldsl.compile(BASE + text).warnings
    assert message in warning.message


def test_a_requirement_keeps_a_limit_state_out_of_the_system():
    model = reldsl.compile(
        f"{BASE}limit h fails when X >= 1\nsystem fails when g\nrequire beta(h) >= 0.5"
    )
    assert not model.warnings
    assert model.solve(method="form").beta == pytest.approx(3)


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"limit h{i} fails when X > 4\nrequire beta(h{i}) >= 3\n" for i in range(101)),
        "".join(f"const c{i} = 1\ndesign c{i} between 0 and 2\n" for i in range(31)),
    ],
    ids=["requirements", "designs"],
)
def test_past_a_limit_is_refused(text):
    with pytest.raises(reldsl.ModelError, match="the limit of"):
        questions(text)
