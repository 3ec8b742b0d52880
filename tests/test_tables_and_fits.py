import numpy as np
import pytest
from helpers import cli, write
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import reldsl
from reldsl.errors import Fault
from reldsl.files.table import read_columns

VALUES = [[355.5], [1402.25], [-0.125]]


def read(folder, data, names=("fy",)):
    (folder / "t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_columns(folder / "t.csv", names)


@pytest.mark.parametrize(
    "data",
    [
        "id,fy\na,355.5\nb,1402.25\nc,-0.125",
        "id;fy\r\na;355,5\r\nb;1.402,25\r\nc;-0,125\r\n",
        "sep=;\nPrüfung, Serie 2;\n;\nID; FY (MPa)\na;355,5\n\n;\nb;1 402,25\nc;−1,25E-01\n;\n".encode(
            "utf-16"
        ),
        "Prüfung\nid\tFy \na\t355.5\nb\t1'402.25\nc\t-.125\n".encode("cp1252"),
        '\ufeff"id","fy"\n"a,1","355.5"\n"b","1,402.25"\nid,fy\nc,-0.125,\n',
        'id,fy\na,"355,5"\nb,"1402,25"\nc,"-0,125"',
        "id,fy\n-,[N/mm2]\na,355.5\nb,1402.25\nc,-0.125",
        "fy\n355,5\n1402,25\n-0,125\n",
        "id,fy\ra,355.5\rd,\rb,1402.25\rc,-0.125\r",
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, data):
    assert read(tmp_path, data) == VALUES


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("id;fy\na;1,234\nb;2,345", "decimals or thousands"),
        ("id;fy\na;1,5\nb;2.5", "different decimal marks"),
        ("id,fy\na,355,5\n", "line 2 has more cells"),
        ("id,fy\na,1\nb,n/a", "line 3, column 'fy': 'n/a' is not a number"),
        ("id,fy\na,about 350\nb,1", "not a number"),
        ("id,fy\na,1\nb,2\nTotal,3", "line 4 sums up"),
        ("id,fy\na,nan", "not a number"),
        ("id,fy\na,01.02.2024", "not a number"),
        ("id,fu\na,1", "no column 'fy'"),
        ("Fy,FY\n1,2", "2 columns"),
        ("", "empty"),
        (b"PK\x03\x04", "office document"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, data, cause):
    with pytest.raises(Fault, match=cause):
        read(tmp_path, data)


def test_exact_spelling_comes_first_and_one_column_needs_no_name(tmp_path):
    assert read(tmp_path, "e,E\n1,2", ["E", "e"]) == [[2, 1]]
    assert read(tmp_path, "Yield strength\nfy\n1.5\n2", None) == [[1.5], [2]]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", "\t,"]),
)
def test_any_number_is_read_exactly(tmp_path_factory, values, marks):
    rows = "".join(f"x{marks[0]}{repr(value).replace('.', marks[1])}\n" for value in [0.5, *values])
    assert read(tmp_path_factory.getbasetemp(), f"id{marks[0]}fy\n{rows}")[1:] == [
        [v] for v in values
    ]


LAWS = {
    "Normal": stats.norm(5, 1),
    "LogNormal": stats.lognorm(0.3, scale=5),
    "Gumbel": stats.gumbel_r(5, 1),
    "GumbelMin": stats.gumbel_l(5, 1),
    "Weibull": stats.weibull_min(4, 0, 5),
    "Frechet": stats.invweibull(6, 0, 5),
    "Gamma": stats.gamma(6, 0, 2),
    "Exponential": stats.expon(0, 3),
    "Uniform": stats.uniform(1, 3),
    "Beta": stats.beta(2, 3, 1, 4),
    "Triangular": stats.triang(0.3, 1, 4),
    "GEV": stats.genextreme(-0.1, 5, 1),
    "Rayleigh": stats.rayleigh(0, 2),
    "StudentT": stats.t(6, 5, 1),
}


def fitted_model(folder, family, values, extra=""):
    rows = "\n".join(map(repr, map(float, values)))
    text = f'V ~ {family}(data = "d.csv", column = "v"{extra})\nlimit g fails when V <= 0'
    return write(folder, m_rel=text, d_csv=f"v\n{rows}\n")


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("family", LAWS)
def test_a_fit_recovers_the_distribution(tmp_path, family, unit, rng):
    model = reldsl.compile(
        fitted_model(tmp_path, family, unit * LAWS[family].rvs(1000, random_state=rng))
    )
    z = np.linspace(-2, 2, 9)
    x = model._compiled.problem.vector.variables[0].marginal.from_score(z) / unit
    # A probability estimated from 1,000 values has a standard error of at most 0.016.
    assert LAWS[family].cdf(x) == pytest.approx(special.ndtr(z), abs=3 * 0.016)


def test_check_shows_the_fit_and_warns_of_a_bad_one(tmp_path, rng):
    values = rng.lognormal(0, 1, 200)
    good = cli("check", fitted_model(tmp_path, "LogNormal", values))
    assert f"mu_log = {np.log(values).mean():.4g}" in good.stdout
    assert "200 values in d.csv: Kolmogorov-Smirnov" in good.stdout
    assert good.stderr == ""
    assert "fits these data badly" in cli("check", fitted_model(tmp_path, "Normal", values)).stderr


def test_other_data_give_another_model_hash(tmp_path):
    results = [
        reldsl.compile(fitted_model(tmp_path, "Normal", [4, 5, top])).solve(method="form")
        for top in (6, 7)
    ]
    assert results[0].beta == pytest.approx(5)
    assert results[0].model_hash != results[1].model_hash


@pytest.mark.parametrize(
    ("family", "values", "extra", "cause"),
    [
        ("LogNormal", [1, 2, -1], "", "above 0"),
        ("Normal", [2, 2, 2], "", "too few"),
        ("Beta", [1, 2, 3], ", upper = 2", "outside"),
    ],
)
def test_data_that_cannot_be_fitted(tmp_path, family, values, extra, cause):
    with pytest.raises(reldsl.ModelError, match=cause):
        reldsl.compile(fitted_model(tmp_path, family, values, extra))
