import contextlib
import pickle

import pytest
from helpers import ROOT, X, cli, write
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl

BAD = ROOT / "tests" / "bad_models"
LIMIT = "limit g fails when X >= 3\n"


@pytest.mark.parametrize("name", sorted(path.stem for path in BAD.glob("*.rel")))
def test_bad_model_gives_its_expected_diagnostics(name, monkeypatch):
    monkeypatch.chdir(BAD)
    result = cli("check", f"{name}.rel")
    assert result.exit_code == 2
    assert result.stdout == ""
    assert result.stderr.strip() == (BAD / f"{name}.txt").read_text("utf-8").strip()


def test_the_error_carries_typed_diagnostics():
    with pytest.raises(reldsl.ModelError) as caught:
        reldsl.compile(BAD / "several_at_once.rel")
    diagnostics = pickle.loads(pickle.dumps(caught.value)).diagnostics
    assert [(d.line, d.column) for d in diagnostics] == [(3, 9), (3, 15), (4, 13), (5, 13), (6, 1)]


def test_warnings():
    text = f"{X}Y ~ Normal(mean = 1, cov = 15)\nconst v = [1, 2,5]\n{LIMIT}"
    text += "limit h fails when X < -3\nsystem fails when g"
    assert [warning.message for warning in reldsl.compile(text).warnings] == [
        "variable 'Y' is never used",
        "this coefficient of variation is very large",
        "constant 'v' is never used",
        "this is read as two of the vector's 3 values",
        "limit state 'h' is never used",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "let a = " + "(" * 100_000 + "1" + ")" * 100_000,
        "let a = " + "-" * 500_000 + "1",
        "let a = " + "2^" * 200_000 + "1",
        "let a = " + "if 1 < 2 then 1 else " * 20_000 + "1",
        "let a = [" + "1, " * 300_000 + "1]",
        "P[1e9] ~ Normal(mean = 0, std = 1)",
        "".join(f"P{i}[9000] ~ Normal(mean = 0, std = 1)\n" for i in range(50)),
        "P[5000] ~ Normal(mean = 0, std = 1)\ncorrelation(P) = 0.1",
        "# " + "x" * 3_000_000,
        "".join(f"show a{i} = {i}\n" for i in range(201)),
        "".join(f"V{i} ~ Normal(mean = 0, std = 1)\n" for i in range(501))
        + f"show s = sobol(sum([{', '.join(f'V{i}' for i in range(501))}]))",
    ],
    ids=range(11),
)
def test_past_a_limit_is_refused(tmp_path, text):
    with pytest.raises(reldsl.ModelError, match="the limit of"):
        reldsl.compile(write(tmp_path, m_rel=f"{X}{text}\n{LIMIT}"))


@pytest.mark.parametrize("data", [b"", b"\x00\x01\x02\xff" * 50, b"PK\x03\x04word", b"\xff\xfeX"])
def test_a_file_that_is_no_model(tmp_path, data):
    (tmp_path / "m.rel").write_bytes(data)
    for path in (tmp_path / "m.rel", tmp_path, tmp_path / "absent.rel"):
        result = cli("solve", path)
        assert result.exit_code == 2
        assert str(path) in result.stderr


WHOLE = """const n = 2 ;
    threshold t = 3 [ kN ] ;
    function f ( x , k ) = k * x + 1 [ kN / m ] * 0 [ m ] ;
    P [ n ] ~ Weibull ( quantile = [ 1 , 2 ] , p = 0.05 , cov = 0.1 , lower = 0 , min_of = 3 ) ;
    Q ~ Gamma ( shape = P [ 1 ] , scale = 1 ) [ kN ] ;
    D ~ Discrete ( values = range ( 1 , 3 ) , weights = [ 5 , 1 , 4 ] ) ;
    T ~ Tabulated ( values = [ 5 , 9 ] [ °C ] , cdf = [ 0.1 , 0.9 ] ) ;
    correlation ( P , kind = spearman ) = 0.9 * exponential ( [ 0 , 1 ] , length = 1 ) + 0.1 ;
    copula ( D , T ) = Frank ( tau = 0.3 ) ;
    simulator s { command = "x" , inputs = [ Q [ N ] , D , T ] , outputs = [ y [ 2 ] [ N ] ] , retries = 1 } ;
    limit g fails when if Q < 1 [ kN ] and not D == 2 then max ( y ) else
    - f ( Q , sum ( P [ 1 : 2 ] ) ^ 2 * cdf ( T , quantile ( T , 0.3 ) ) * interp ( D , [ 1 , 3 ] , P ) ) >= t ;
    system fails when at_least ( 1 , g ) ;
    solver { method = subset , samples = 100 }""".split()  # noqa: SIM905


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, len(WHOLE) - 1), st.sampled_from([*WHOLE, "", "1e308", "0"])),
        max_size=3,
    )
)
def test_a_damaged_model_compiles_or_is_diagnosed(edits):
    words = list(WHOLE)
    for place, word in edits:
        words[place] = word
    try:
        assert reldsl.compile(" ".join(words).replace(";", "\n")).distribution.getDimension() > 0
    except reldsl.ModelError as error:
        assert edits
        assert all(diagnostic.message for diagnostic in error.diagnostics)


def test_check_fmt_and_compile_run_no_code(tmp_path):
    text = f"""{X}
        simulator a {{ python = "sim.py:f", inputs = [X], outputs = [y] }}
        simulator b {{ command = "touch {tmp_path}/ran", inputs = [y], outputs = [z] }}
        simulator c {{ python = "sim:f", inputs = [z], outputs = [w] }}
        limit g fails when w <= 0"""
    model = write(tmp_path, m_rel=text, sim_py=f"open({str(tmp_path / 'ran')!r}, 'w')")
    reldsl.compile(model)
    with contextlib.chdir(tmp_path):
        assert [
            cli(*words, model).exit_code for words in (["check"], ["fmt"], ["cache", "info"])
        ] == [0, 0, 0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.rel", "sim.py"]
