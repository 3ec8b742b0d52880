import asyncio
import json
import math
import re
import subprocess
import sys
import tempfile
import unicodedata
from pathlib import Path

import pytest
import pytest_lsp
from editor import CURSOR, Editor, start
from helpers import COMMAND, ROOT, write
from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pytest_lsp import ClientServerConfig, LanguageClient
from scipy import stats

import reldsl
from reldsl.distributions.forms import FORMS
from reldsl.methods import METHODS

pytestmark = [
    pytest.mark.asyncio(loop_scope="module"),
    pytest.mark.filterwarnings("error::pytest_lsp.LspSpecificationWarning"),
]
SERVER = ClientServerConfig([*COMMAND, "lsp"])
STEEL = "fy ~ LogNormal(quantile = 355, p = 0.05, cov = 0.07) [MPa]  # S355\n"
HEAD = """import "steel.rel"
const A = 12 [cm^2]
load ~ Gumbel(mean = 200, cov = 0.2) [kN]
function capacity(area) = fy * area
"""
TIE = f"{HEAD}limit yields fails when load >= capacity(A)\n"
RS = "R ~ Normal(mean = 5, std = 0.8)\nS ~ Normal(mean = 2, std = 0.6)\n"
LIMIT = "limit g fails when S >= R\n"


def at(text, word, occurrence=0):
    """With the cursor inside this word."""
    found = [*re.finditer(rf"(?<!\w){re.escape(word)}(?!\w)", text)][occurrence]
    return text[: found.start() + 1] + CURSOR + text[found.start() + 1 :]


@pytest_lsp.fixture(config=SERVER, scope="module", loop_scope="module")
async def code(lsp_client: LanguageClient, tmp_path_factory):
    lsp_client.root = tmp_path_factory.mktemp("Brücke 1")
    await start(lsp_client, "visual-studio-code", lsp_client.root)
    yield
    await lsp_client.shutdown_session()


@pytest.fixture
def editor(code):
    folder = Path(tempfile.mkdtemp(dir=code.root))
    write(folder, steel_rel=STEEL)
    editor = Editor(code, folder)
    yield editor
    editor.close()


async def test_diagnostics_follow_the_typing(editor):
    assert await editor.faults(TIE) == []
    assert await editor.faults(TIE.replace("load >=", "lod >=")) == [("unknown name 'lod'", "lod")]
    (found,) = await editor.diagnostics()
    assert "did you mean 'load'?" in found.message
    assert found.severity == types.DiagnosticSeverity.Error
    assert await editor.faults(f"{TIE}const spare = 1\n") == [
        ("constant 'spare' is never used", "spare")
    ]
    assert (await editor.diagnostics())[0].severity == types.DiagnosticSeverity.Warning


@pytest.mark.slow
async def test_it_says_what_check_says_of_every_bad_model(editor):
    compared = 0
    for path in sorted((ROOT / "tests" / "bad_models").glob("*.rel")):
        try:
            wanted = reldsl.compile(path).warnings
        except reldsl.ModelError as error:
            wanted = error.diagnostics
        if path.stat().st_size > 20_000 or not (wanted and path.read_bytes().isascii()):
            continue
        editor.type(path.read_text(), path.as_uri())
        found = await editor.diagnostics(path.as_uri())
        editor.close(path.as_uri())
        first = next((own for own in wanted if "no limit state" not in own.message), None)
        # An open bracket is blamed in other words, since it does not run on into the next statement.
        if first and not re.search("bracket is still open|never closed", str(wanted)):
            assert any(first.message in own.message for own in found), path.name
            compared += 1
    assert compared > 50


async def test_the_planner_is_heard_too(editor):
    (fault,) = await editor.faults(f"{RS}observe R >= 4\n{LIMIT}solver {{ method = form }}")
    assert fault == ("method 'form' cannot take observations into account", "form")


@pytest.mark.parametrize(
    "half",
    [
        "Q ~ Normal(mean = 1,",
        "Q ~",
        "let Q = R +",
        "const Q = [1, 2",
        "let Q = R $",
        'let Q = column("a',
    ],
)
async def test_a_half_typed_line_spoils_only_itself(editor, half):
    text = f"{RS}{half}\nlet both = R - Q\nlimit g fails when both <= typo\n"
    editor.type(text)
    found = await editor.diagnostics()
    assert {own.range.start.line for own in found} == {2, 4}
    assert "unknown name 'typo'" in found[-1].message
    assert "0.8" in await editor.hover(at(text, "R", -1))
    assert await editor.definition(at(text, "Q", -1)) == ("model.rel", 3, "Q")


async def test_a_half_typed_block_still_gives_its_outputs(editor):
    block = 'simulator s {\n  python = "si\n  inputs = [R]\n  outputs = [y [mm], z[3]]\n}\n'
    faults = await editor.faults(f"{RS}{block}limit g fails when y >= z[1]\n")
    assert faults == [("unexpected character '\"'", '"')]


@pytest.mark.slow
async def test_every_keystroke_of_a_model_is_answered(editor):
    text = f"{HEAD}solver {{ method = subset }}\nlimit ü fails when load >= capacity(A) # 𝛽\n"
    for end in range(len(text)):
        typed = text[:end] + CURSOR
        await asyncio.gather(editor.completions(typed), editor.hover(typed))
    assert await editor.faults(text) == []


async def test_an_unsaved_edit_to_an_import_reaches_its_importer(editor):
    assert await editor.faults(TIE) == []
    assert await editor.faults(STEEL, "steel.rel") == []
    bad = STEEL.replace("cov", "cv")
    assert await editor.faults(bad, "steel.rel") == [("LogNormal has no parameter 'cv'", "cv")]
    (found,) = await editor.diagnostics(until=bool)
    assert found.message.startswith("in steel.rel, line 1: LogNormal has no parameter 'cv'")
    assert editor.marked(editor.uri("model.rel"), found.range) == '"steel.rel"'
    (related,) = found.related_information
    assert editor.marked(related.location.uri, related.location.range) == "cv"
    editor.close("steel.rel")
    await editor.diagnostics(until=lambda found: not found)


async def test_a_change_on_disk_is_noticed(editor):
    text = 'fy ~ Normal(data = "tests.csv")\nlimit g fails when fy <= 300\n'
    assert "tests.csv" in (await editor.faults(text))[0][0]
    scores = stats.norm.ppf([(k + 0.5) / 40 for k in range(40)])
    path = write(editor.folder, tests_csv="\n".join(["fy", *(f"{400 + 20 * z}" for z in scores)]))
    event = types.FileEvent(path.as_uri(), types.FileChangeType.Created)
    editor.client.workspace_did_change_watched_files(types.DidChangeWatchedFilesParams([event]))
    await editor.diagnostics(until=lambda found: not found)
    assert "fitted to 40 values in tests.csv" in await editor.hover(at(text, "fy"))


async def test_a_missing_import_is_one_error(editor):
    faults = await editor.faults(TIE.replace("steel", "stel"))
    assert faults == [("there is no file 'stel.rel'", '"stel.rel"')]


async def test_a_file_for_importing_may_use_its_importers_names(editor):
    write(
        editor.folder,
        user_rel=f'{RS}import "part.rel"\nlimit g fails when margin <= 0',
        part_rel="",
    )
    assert await editor.faults("let margin = R - S\n", "part.rel") == []
    assert await editor.faults("let margin = R - T\n", "part.rel") == [("unknown name 'T'", "T")]
    assert await editor.definition(f"let margin = R{CURSOR} - S", "part.rel") == (
        "user.rel",
        1,
        "R",
    )


async def test_an_unsaved_file_and_a_huge_or_deep_one_are_answered(editor):
    assert await editor.faults(f"{RS}limit g fails when S >= T", "untitled:1") == [
        ("unknown name 'T'", "T")
    ]
    assert "larger than the limit" in (await editor.faults("# x\n" * 600_000))[0][0]
    assert "nested deeper" in (await editor.faults(f"{RS}let a = {'(' * 500}\n{LIMIT}"))[0][0]
    assert await editor.faults(f"{RS}limit g fails when {'-' * 550}S >= R") == []


async def test_hover_gives_a_variables_moments_fractiles_and_unit(editor):
    shown = await editor.hover(at(TIE, "fy"))
    assert STEEL.strip() in shown and "in MPa (a stress)" in shown
    sigma = math.sqrt(math.log1p(0.07**2))
    law = stats.lognorm(sigma, scale=355 / stats.lognorm(sigma).ppf(0.05))
    row = re.search(r"^fy  +([\d. ]+)MPa$", shown, re.MULTILINE)[1].split()
    wanted = [law.mean(), law.std(), 0.07, *law.ppf([0.05, 0.5, 0.95])]
    assert [*map(float, row)] == pytest.approx(wanted, rel=6e-4)


@pytest.mark.parametrize(
    ("word", "wanted"),
    [
        ("A", "A = 12 cm^2"),
        ("capacity", "function capacity(area)"),
        ("area", "argument"),
        ("yields", "limit state"),
        ("Gumbel", "Gumbel(loc = ..., scale = ...)"),
        ("P", "P[1:6]"),
        ("total", "value, in kN (a force)"),
        ("T", "Normal given load"),
        ("range", "range(first, last, step = ...)"),
        ("t", "t = [1, 2, 3, 4, 5, 6, 7, …, 50]"),
        ("target_cov", "a number above 0 and below 1"),
    ],
)
async def test_hover_knows_other_words(editor, word, wanted):
    more = "P[6] ~ Normal(mean = 5, std = 1) [kN]\nlet total = sum(P)\nconst t = range(1, 50)\n"
    more += "T ~ Normal(mean = load, cov = 0.1)\nsolver { target_cov = 0.1 }"
    assert wanted in await editor.hover(at(TIE + more, word))


async def test_hover_does_not_take_a_unit_key_or_comment_for_a_name(editor):
    text = "const m = 2\nconst mean = 1\nX ~ Normal(mean = 1, std = 2) [m] # m\nlimit g fails when X > typo"
    for place in (at(text, "m", 1), at(text, "m", 2), at(text, "mean", 1)):
        assert await editor.hover(place) is None


async def test_a_comment_cannot_leave_the_code_block(editor):
    shown = await editor.hover(at("const a = 1 # ```` [x](http://example.com)\n", "a"))
    assert shown.startswith("`````rel\n") and shown.count("`````") == 4


async def test_definitions(editor):
    text = f"{TIE}let twice = capacity(area = A)\nrequire beta(yields) >= 3\ndesign A between 1 [cm^2] and A"
    assert await editor.definition(at(text, "fy")) == ("steel.rel", 1, "fy")
    assert await editor.definition(at(text, "capacity", 1)) == ("model.rel", 4, "capacity")
    assert await editor.definition(at(text, "area", 2)) == ("model.rel", 4, "area")
    assert await editor.definition(at(text, "yields", 1)) == ("model.rel", 5, "yields")
    assert await editor.definition(at(text, "A", 3)) == ("model.rel", 2, "A")
    assert await editor.definition(at(text, "steel")) == ("steel.rel", 1, "")
    assert await editor.definition(at(text, "cm")) is None


async def test_references_reach_closed_files(editor):
    write(editor.folder, other_rel=TIE)
    params = types.ReferenceParams(
        types.ReferenceContext(False), **editor.type(at(STEEL, "fy"), "steel.rel")
    )
    (found,) = await editor.client.text_document_references_async(params)
    assert (found.uri, found.range.start.line) == (editor.uri("other.rel"), 3)


async def test_rename_reaches_every_model_that_shares_the_name(editor):
    (editor.folder / "deep").mkdir()
    other = '# fy\r\nimport "../steel.rel"\r\nlimit g fails when fy <= quantile(fy, 0.01)\r\n'
    (editor.folder / "deep" / "other.rel").write_bytes(other.encode("utf-8-sig"))
    write(editor.folder, apart_rel=f"{STEEL}limit g fails when fy <= 300 [MPa]")
    assert await editor.renamed(at(TIE, "fy"), "σ_y") == {
        "model.rel": TIE.replace("fy", "σ_y"),
        "steel.rel": STEEL.replace("fy", "σ_y"),
        "other.rel": other.replace("fy", "σ_y").replace("# σ_y", "# fy"),
    }


async def test_rename_leaves_units_keys_and_arguments_of_the_same_spelling(editor):
    text = """{0} ~ Normal(mean = 5, std = 1) [m]  # m
function twice({1}) = 2 * {1}
limit g fails when twice({1} = {0}) >= 20 [m]
characteristic({0}) = quantile({0}, 0.98)
"""
    old = text.format("m", "m")
    assert await editor.renamed(at(old, "m"), "span") == {"model.rel": text.format("span", "m")}
    assert await editor.renamed(at(old, "m", 3), "x") == {"model.rel": text.format("m", "x")}


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("A", "load", "already declared"),
        ("A", "fy", "already declared"),
        ("fy", "area", "would change the meaning"),
        ("area", "fy", "already declared"),
        ("capacity", "sqrt", "would change the meaning"),
        ("k", "mm", "would change the meaning"),
        ("A", "limit", "word of the language"),
        ("A", "2b", "not a name"),
        ("Gumbel", "G", "only a name that a model declares"),
    ],
)
async def test_a_rename_that_would_change_the_model_is_refused(editor, old, new, why):
    text = f"{TIE}const k = 1\nconst sizes = sqrt(k) * [3, 4] [mm]\n"
    with pytest.raises(JsonRpcException, match=why):
        await editor.renamed(at(text, old), new)


async def test_rename_is_refused_only_where_an_error_hides_the_name(editor):
    text = f"{RS}let both = (R + \n{LIMIT}"
    with pytest.raises(JsonRpcException, match="hides what 'R' means on line 3"):
        await editor.renamed(at(text, "R"), "resistance")
    assert (await editor.renamed(at(text, "S"), "load"))["model.rel"] == text.replace("S", "load")


async def test_renaming_a_port_warns_of_the_code_and_the_stored_runs(editor):
    text = (
        RS
        + 'simulator s {{ command = "x", inputs = [R], outputs = [{0}], {0} = read("y", "(y)") }}\n'
    )
    text += "limit g fails when {0} <= S\n"
    assert await editor.renamed(at(text.format("y"), "y"), "tip") == {
        "model.rel": text.format("tip")
    }
    assert "knows this value as 'y'" in editor.client.messages[-1].message


async def test_families_and_their_parameters_are_completed(editor):
    assert await editor.labels(f"X ~ {CURSOR}") == [*FORMS]
    assert await editor.labels(f"{RS}observe 3 ~ No{CURSOR}\n{LIMIT}") == [*FORMS]
    offered = await editor.labels(f"X ~ gumbel({CURSOR}\n{RS}")
    assert offered[:4] == ["mean", "std", "loc", "scale"] and {"max_of", "data"} <= {*offered}
    offered = await editor.labels(f"X ~ LogNormal(mean = max(1, 2),\n  {CURSOR}, cov = 0.1)")
    assert "loc" in offered and not {"mean", "median", "quantile", "std", "cov"} & {*offered}
    assert await editor.labels(f"X ~ Poisson({CURSOR})") == ["mean", "lower", "upper"]
    assert await editor.labels(f"{RS}copula(R, S) = {CURSOR}") == [
        "Clayton",
        "Gumbel",
        "Frank",
        "Student",
    ]
    assert await editor.labels(f"{RS}copula(R, S) = Gumbel({CURSOR}") == ["tau"]


async def test_a_completion_replaces_what_is_typed_of_it(editor):
    item = (await editor.completions(f"𝛽 ~ Normal(me{CURSOR})"))[0]
    assert editor.edited(editor.uri("model.rel"), [item.text_edit]) == "𝛽 ~ Normal(mean = )"


async def test_solver_keys_are_those_of_the_method(editor):
    offered = await editor.labels(f"solver {{\n  seed = 1\n  {CURSOR}\n  method = subset\n}}")
    assert "p0" in offered and not {"seed", "method", "kernel"} & {*offered}
    offered = await editor.labels(f"{RS}solver {{ {CURSOR}")
    assert {"method", "target_cov", "batch"} <= {*offered} and "p0" not in offered
    assert await editor.labels(f"solver {{ method = {CURSOR} }}") == ["auto", *METHODS]
    assert await editor.labels(f"solver {{ batch = r{CURSOR} }}") == ["adaptive", "rolling"]


async def test_simulator_keys_are_completed(editor):
    offered = await editor.labels(f"{RS}simulator s {{\n  inputs = [R, S]\n  {CURSOR}\n}}")
    assert "outputs" in offered and "inputs" not in offered
    assert "unknown" in await editor.labels(f"simulator s {{ on_error = {CURSOR}")
    assert await editor.labels(f"{RS}simulator s {{ inputs = [R, {CURSOR}") == ["R", "S"]


@pytest.mark.parametrize(
    "line",
    [
        "const a = 6 [‸",
        "const a = [1, 2] [kN/‸]",
        "const a = 1 [W/(m*‸",
        "X ~ Normal(mean = 1, std = 1) [M‸",
        "simulator s { inputs = [R [‸",
        "simulator s { outputs = [y[3] [‸",
    ],
)
async def test_units_are_completed(editor, line):
    offered = await editor.labels(f"{RS}{line}\n{LIMIT}")
    assert {"kN", "MPa", "mm", "deg"} <= {*offered} and "R" not in offered


async def test_names_are_those_declared_above(editor):
    offered = await editor.labels(f"{HEAD}function f(x) = 2 * {CURSOR}\nconst later = 1")
    assert offered[:5] == ["x", "fy", "A", "load", "capacity"]
    assert "sqrt" in offered and not {"later", "f"} & {*offered}
    assert "kN" not in await editor.labels(f"{HEAD}let a = load[{CURSOR}")
    assert await editor.labels(f"{TIE}system fails when {CURSOR}") == ["yields", "at_least"]
    assert await editor.labels(f"{TIE}require beta({CURSOR}") == ["yields"]
    assert await editor.labels(f"{TIE}design {CURSOR}") == ["A"]
    assert await editor.labels(f'import "{CURSOR}"') == ["steel.rel"]
    assert "limit" in await editor.labels(f"{HEAD}li{CURSOR}")
    for nowhere in ("# X ~ ", 'const a = column("', "let "):
        assert await editor.labels(f"{HEAD}{nowhere}{CURSOR}") == []


async def test_it_knows_shown_values(editor):
    text = f"{TIE}show high = quantile(load, 0.95)\n"
    assert {"sobol", "probability", "high", "load"} <= {
        *await editor.labels(f"{text}show a = {CURSOR}")
    }
    assert not {"sobol", "high"} & {*await editor.labels(f"{text}let a = {CURSOR}")}
    assert await editor.labels(f"{text}show a = beta({CURSOR}") == ["yields"]
    assert "high" in await editor.labels(f"{text}require {CURSOR}")
    assert "shown value" in await editor.hover(at(text, "high"))
    assert "sobol(X)" in await editor.hover(at(f"{text}show s = sobol(load)", "sobol"))
    assert "upper <= 300" in str(
        await editor.renamed(at(f"{text}require high <= 300 [kN]", "high"), "upper")
    )
    assert await editor.faults(f"{HEAD}show c = std(capacity(A) - load)") == []


async def test_the_outline_lists_every_statement(editor):
    block = "simulator s {\n  inputs = [load]\n  outputs = [y [mm], z[2]]\n}\nlet half = (\n"
    document = editor.type(f"{TIE}{block}require beta >= 3.8\n")["text_document"]
    found = await editor.client.text_document_document_symbol_async(
        types.DocumentSymbolParams(document)
    )
    names = [
        'import "steel.rel"',
        "A",
        "load",
        "capacity",
        "yields",
        "s",
        "half",
        "require beta >= 3.8",
    ]
    assert [own.name for own in found] == names
    assert [own.name for own in found[5].children] == ["y", "z"]
    assert editor.marked(document.uri, found[5].range) == block.rpartition("\nlet")[0]
    assert editor.marked(document.uri, found[2].selection_range) == "load"


async def test_formatting_is_that_of_fmt(editor):
    async def formatted(text):
        document = editor.type(text)["text_document"]
        params = types.DocumentFormattingParams(document, types.FormattingOptions(4, True))
        edits = await editor.client.text_document_formatting_async(params)
        return edits and editor.edited(document.uri, edits)

    tidy = "𝛽  ~ Normal(mean = 1, std = 2)  # 😀\r\nab ~ Normal(mean = 1, std = 2)\r\n"
    assert await formatted(tidy.replace(" = ", "=").replace("  ~ ", "~").rstrip()) == tidy
    assert not await formatted(tidy)
    assert not await formatted("const a=(")


async def check_letters_outside_ascii(editor):
    for form in ("NFC", "NFD"):
        text = "𝛽 ~ Normal(mean = 1, std = 1) # 😀\x0c\u2028\r\nconst Höhe = 2\r\n"
        text += "limit Brücke fails when 𝛽 × Höhe ≥ 𝛽 − Höhe + Länge"
        text, old, unknown = (unicodedata.normalize(form, own) for own in (text, "Höhe", "Länge"))
        assert await editor.faults(text) == [("unknown name 'Länge'", unknown)]
        assert await editor.definition(at(text, old, -1)) == ("model.rel", 2, old)
        assert await editor.renamed(at(text, old, 1), "h") == {"model.rel": text.replace(old, "h")}


async def test_positions_count_utf_16(editor):
    assert editor.client.encoding == "utf-16"
    await check_letters_outside_ascii(editor)


@pytest_lsp.fixture(config=SERVER, loop_scope="module")
async def neovim(lsp_client: LanguageClient, tmp_path):
    await start(lsp_client, "neovim@v0.11.0", tmp_path)
    yield
    await lsp_client.shutdown_session()


async def test_positions_count_utf_8_for_neovim(neovim, tmp_path):
    assert neovim.encoding == "utf-8"
    await check_letters_outside_ascii(Editor(neovim, tmp_path))


async def test_it_runs_no_code_of_a_model(editor):
    mark = editor.folder / "ran"
    write(editor.folder, sim_py=f"open({str(mark)!r}, 'w')\ndef f(R): return R")
    text = f"""{RS}simulator a {{ python = "sim.py:f", inputs = [R], outputs = [x] }}
simulator b {{ python = "sim:f", inputs = [R], outputs = [y] }}
simulator c {{ command = "touch '{mark}'", inputs = [R], outputs = [z] }}
limit g fails when x + y + z <= S
"""
    assert await editor.faults(text) == []
    assert "output" in await editor.hover(at(text, "x"))
    assert await editor.renamed(at(text, "R"), "Q")
    assert sorted(path.name for path in editor.folder.iterdir()) == ["sim.py", "steel.rel"]


async def test_a_model_cannot_read_the_protocol_as_its_data(editor):
    assert await editor.faults('X ~ Normal(data = "/dev/stdin")\nlimit g fails when X > 3')
    assert await editor.faults(RS + LIMIT) == []


async def test_without_pygls_it_says_what_to_install():
    code = "import sys; sys.modules['pygls'] = None; from reldsl.cli.app import main; main()"
    ended = subprocess.run([sys.executable, "-c", code, "lsp"], capture_output=True, text=True)
    assert ended.returncode == 2 and "pip install '.[lsp]'" in ended.stderr


@pytest.mark.parametrize(
    ("endings", "status"),
    [(["exit"], 1), pytest.param(["shutdown", "exit"], 0, marks=pytest.mark.slow)],
)
async def test_the_exit_status_tells_whether_it_was_shut_down(endings, status):
    messages = [{"id": 0, "method": "initialize", "params": {"capabilities": {}}}]
    messages += [{"method": own} | ({"id": 1} if own == "shutdown" else {}) for own in endings]
    texts = [json.dumps({"jsonrpc": "2.0", **own}) for own in messages]
    stream = "".join(f"Content-Length: {len(text)}\r\n\r\n{text}" for text in texts).encode()
    command = [sys.executable, "-m", "reldsl", "lsp"]
    assert subprocess.run(command, input=stream, capture_output=True).returncode == status


async def test_cases_costs_and_load_cases(editor):
    write(editor.folder, t_csv="id,A [mm^2]\na,900\nb,x\n")
    block = "simulator s { inputs = [load, A], outputs = [y] }\n"
    assert await editor.labels(f"{TIE}cases {CURSOR}") == ["from", "A"]
    assert await editor.labels(f"{TIE}cases A {CURSOR}") == ["in"]
    assert await editor.labels(f'{TIE}cases from "t.csv", {CURSOR}') == ["sheet", "decimal"]
    assert await editor.labels(f"{TIE}design A between 1 and 2 {CURSOR}") == ["for all cases"]
    assert await editor.labels(f"{TIE}require beta >= 3 {CURSOR}") == ["each"]
    assert {"pf", "length", "mod"} <= {*await editor.labels(f"{TIE}minimize {CURSOR}")}
    keys = await editor.completions(f"{TIE}{block}let z = y({CURSOR})")
    assert [key.label for key in keys if key.kind == types.CompletionItemKind.Property] == [
        "load",
        "A",
    ]
    text = f'{TIE}{block}cases from "t.csv"\nlimit h fails when y(A = 2 * A) > 1\n'
    assert [message for message, _ in await editor.faults(text)] == [
        "t.csv, line 3: in column 'A [mm^2]', 'x' is not a number"
    ]
    assert "y(B = 2 * B)" in (await editor.renamed(at(text, "A"), "B"))["model.rel"]
    assert "A column of t.csv sets 'A'" in editor.client.messages[-1].message
