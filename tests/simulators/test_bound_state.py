"""A bound function is known by all the state that it can reach. β is 3 for a load of 7, and 1 for 9."""

import ast
import functools
import importlib
import os
import sys
import tempfile
import textwrap
import threading
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import bound, same_fields, write
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.simulators.fingerprinting import code

R = "R ~ Normal(mean = 10, std = 1)\n"
PRELUDE = """
import collections, dataclasses, enum, functools, logging, os, threading, types
import numpy as np, scipy.interpolate, scipy.stats
"""


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Runs cells in a folder of the user's, and solves for the `f` that they define."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    space = {"__name__": "__main__"}

    def run(cell="", **keys):
        importlib.invalidate_caches()
        exec(PRELUDE + textwrap.dedent(cell), space)
        return bound(space["f"], R, "R").solve(method="form", **{"cache": "runs.sqlite", **keys})

    yield run
    for name in [name for name in sys.modules if name.partition(".")[0] in ("h", "pack")]:
        del sys.modules[name]


STATES = {
    "private attribute": ("class B:\n  def __init__(s): s._load = 7\n  def __call__(s, R): return R - s._load\nf = B()", "f._load = 9"),
    "private class attribute": ("class B:\n  _load = 7\n  def __call__(s, R): return R - s._load\nf = B()", "B._load = 9"),
    "slot": ("class B:\n  __slots__ = ('k',)\n  def g(s, R): return R - s.k\nb = B(); b.k = 7; f = b.g", "b.k = 9"),
    "static method": ("class B:\n  @staticmethod\n  def k(): return 7\n  @classmethod\n  def g(c, R): return R - c.k()\nf = B.g", "B.k = staticmethod(lambda: 9)"),
    "module's setting": ("import h\nf = lambda R: R - h.load()", "h.LOAD = 9"),
    "imported in the body": ("def f(R):\n  from h import load\n  return R - load()", "import h; h.LOAD = 9"),
    "by getattr": ("import h\nf = lambda R: R - getattr(h, 'LO' + 'ad'.upper())", "h.LOAD = 9"),
    "function's attribute": ("def f(R): return R - f.k\nf.k = 7", "f.k = 9"),
    "dataclass": ("@dataclasses.dataclass\nclass P:\n  k: float = 7\nf = lambda R: R - dataclasses.astuple(P())[0]", "@dataclasses.dataclass\nclass P:\n  k: float = 9"),
    "enum": ("class K(enum.Enum):\n  A = 7\n  B = 9\nk = K.A\nf = lambda R: R - k.value", "k = K.B"),
    "named tuple": ("P = collections.namedtuple('P', 'k'); p = P(7)\nf = lambda R: R - p.k", "p = P(9)"),
    "dict subclass": ("class D(dict): pass\nd = D(k=7)\nf = lambda R: R - d['k']", "d['k'] = 9"),
    "array in place": ("a = np.full((2, 2), 7.0).T\nf = lambda R: R - a[0, 1]", "a[0, 1] = 9"),
    "inside an installed object": ("g = np.vectorize(lambda R: R - K); n = types.SimpleNamespace(g=g); K = 7\nf = lambda R: float(n.g(R))", "K = 9"),
    "distribution": ("d = scipy.stats.norm(7)\nf = lambda R: R - d.median()", "d = scipy.stats.norm(9)"),
    "beside a lock and a log": ("lock, log, K = threading.Lock(), logging.getLogger('a'), 7\ndef f(R):\n  with lock: log.debug(R); return R - K", "K = 9"),
    "deep mesh": ("class N: pass\nfirst = n = N()\nfor _ in range(3000): n.next = N(); n = n.next\nn.k = 7\ndef f(R):\n  n = first\n  while hasattr(n, 'next'): n = n.next\n  return R - n.k", "n.k = 9"),
    "file": ("open('k.txt', 'w').write('7')\nf = lambda R: R - float(open('k' + os.extsep + 'txt').read())", "open('k.txt', 'w').write('9')"),
    "cached file": ("open('k', 'w').write('7')\nk = functools.cache(lambda: float(open(chr(107)).read()))\nf = lambda R: R - k()", "open('k', 'w').write('9'); k.cache_clear()"),
    "lazy attribute": ("class B:\n  k, _k = 7, None\n  def __call__(s, R):\n    s._k = s._k or s.k\n    return R - s._k\nf = B()", "f._k = 9"),
    "environment": ("os.environ['SNOW'] = '7'\nf = lambda R: R - float(os.environ['SNOW'])", "os.environ['SNOW'] = '9'"),
}  # fmt: skip
HELPER = "LOAD = 7\ndef load(): return LOAD\n"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("state", STATES)
def test_a_change_of_state_is_seen_and_nothing_else_is_taken_for_one(notebook, monkeypatch, state):
    monkeypatch.setenv("SNOW", "")
    write(Path(), h_py=HELPER)
    before, edit = STATES[state]
    assert notebook(before).beta == pytest.approx(3)
    assert notebook().new_calls == 0
    result = notebook(edit)
    assert result.beta == pytest.approx(1)
    assert any("set aside" in warning for warning in result.warnings)


def test_the_warning_names_what_changed(notebook):
    write(Path(), h_py=HELPER)
    notebook("import h\nf = lambda R: R - h.LOAD")
    assert "because h.LOAD changed" in notebook("h.LOAD = 9").warnings[-1]


def test_a_module_that_the_body_imports_is_edited_between_two_processes(notebook):
    cell = "def f(R):\n  import h\n  return R - h.load()"
    file = write(Path(), h_py=HELPER)
    notebook(cell)
    del sys.modules["h"]
    assert notebook(cell).new_calls == 0
    before = file.stat()
    file.write_text(HELPER.replace("7", "9"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert notebook(cell).beta == pytest.approx(1)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_module_edited_but_not_reloaded_is_still_the_old_one(notebook, workers):
    write(Path(), h_py="def load(): return 7")
    exec("import h", {})
    write(Path(), h_py="def load(): return  9")
    assert notebook("import h\nf = lambda R: R - h.load()", workers=workers).beta == pytest.approx(
        3
    )
    assert notebook("import importlib; importlib.reload(h)").beta == pytest.approx(1)


def test_workers_get_the_settings_as_they_are_here(notebook):
    module = """
        import functools, threading
        LOAD, SCALE, lock, log = 7, 0, threading.Lock(), open("log", "a")
        @functools.cache
        def load(): return LOAD
        def scaled(): return SCALE * load()
        def f(R):
            global SCALE
            SCALE = 1
            with lock: print(R, file=log)
            return R - scaled()
    """
    write(Path(), h_py=module)
    result = notebook("import h\nh.LOAD = 9\nf = h.f", workers=2)
    assert result.beta == pytest.approx(1)
    assert notebook().new_calls == 0


def test_a_cache_that_has_outlived_its_file_poisons_nothing(notebook):
    cell = "k = functools.cache(lambda: float(open(chr(107)).read()))\nf = lambda R: R - k()"
    Path("k").write_text("7")
    notebook(cell)
    Path("k").write_text("9")
    assert notebook().beta == pytest.approx(3)
    assert notebook(cell).beta == pytest.approx(1)


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("f = lambda R: R - eval('K')\nK = 7", "calls eval"),
        (
            "import importlib\nname = 'h'\nf = lambda R: R - importlib.import_module(name).LOAD",
            "computed name",
        ),
        ("g = (7 for _ in range(999))\nf = lambda R: R - next(g)", "g, whose generator"),
    ],
)
def test_what_cannot_be_told_is_not_reused_and_says_why(notebook, cell, reason):
    write(Path(), h_py=HELPER)
    notebook(cell)
    result = notebook()
    assert result.new_calls == result.calls and reason in result.warnings[-1]


def test_a_setting_changed_by_another_thread_stops_the_solve(tmp_path):
    class Beam:
        load = 7

        def __call__(self, R):
            if R < 9:
                asked.set(), done.wait()
            return R - self.load

    def editor():
        asked.wait()
        Beam.load = 9
        done.set()

    asked, done = threading.Event(), threading.Event()
    threading.Thread(target=editor, daemon=True).start()
    with pytest.raises(reldsl.SimulatorError, match=r"Beam\.load changed during the solve"):
        bound(Beam(), R, "R").solve(method="form", cache=tmp_path / "runs.sqlite")


def test_code_is_known_by_a_text_that_no_python_version_changes():
    """These texts are in users' stores, hashed. Each Python version that runs this must agree."""

    def margin(R, *, k: float = 7):
        return [R - k for _ in "a"][0]  # noqa: RUF015

    assert code.code_text(margin.__code__) == (
        "[[],[arg(arg='R')],None][[arg(arg='k')],None,[Return(value=Subscript(value=ListComp("
        "elt=BinOp(left=Name(id='R'),op=Sub(),right=Name(id='k')),generators=[comprehension("
        "target=Name(id='_'),iter='a',is_async=0)]),slice=0))]]"
    )
    first, second = (lambda R: R - 7), (lambda R: R - 9)
    assert [code.code_text(f.__code__)[-5:] for f in (first, second)] == ["t=7)]", "t=9)]"]
    assert "Python" in code.code_text(
        eval(compile(ast.parse("lambda: 1", mode="eval"), __file__, "eval")).__code__
    )


class Frame:
    _factor = 0

    def __init__(self):
        self._dead, self.live, self.runs = 0, {"snow": [0]}, 0

    @functools.cached_property
    def wind(self):
        return float(Path(self.folder, "wind").read_text())

    def __call__(self, R):
        self.runs += 1
        own = self._factor + self._dead + self.live["snow"][0] + self.wind
        return R - 7 - (own + QUAKE + CRANES[1] + site.ice) / 10


QUAKE, CRANES, site = 0, np.zeros(2), types.ModuleType("building_site")
CHANGES = [
    lambda frame, value: setattr(Frame, "_factor", value),
    lambda frame, value: setattr(frame, "_dead", value),
    lambda frame, value: frame.live["snow"].__setitem__(0, value),
    lambda frame, value: globals().update(QUAKE=value),
    lambda frame, value: CRANES.put(1, value),
    lambda frame, value: setattr(site, "ice", value),
    lambda frame, value: Path(frame.folder, "wind").write_text(str(value)),
    lambda frame, value: vars(frame).pop("wind", None),
]


@pytest.mark.same_everywhere
@pytest.mark.slow
@settings(max_examples=int(os.environ.get("RELDSL_EXAMPLES", 15)))
@given(st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(0, 2)), min_size=6, max_size=6))
def test_random_changes_of_state_never_give_another_result_than_no_cache(changes):
    with tempfile.TemporaryDirectory() as folder:
        frame = Frame()
        frame.folder = folder
        for change in CHANGES:
            change(frame, 0)
        model = bound(frame, R, "R")
        model.solve(method="form")
        for change, value in changes:
            change(frame, value)
            assert same_fields(*(model.solve(method="form", cache=c) for c in (True, False)))
