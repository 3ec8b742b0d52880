"""How soon the language server answers on a 200-line model, over its standard streams.

python -m benchmarks.editing
"""

import asyncio
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Awaitable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lsprotocol import types
from pytest_lsp import client_capabilities, make_test_lsp_client

_MEMBERS = 24
_TYPED = "wind ~ Gumbel(quantile = 1.2, p = 0.98, cov = 0.3) [kN/m]"
_WARM_UP = 5


def model() -> list[str]:
    """With 73 variables, 24 correlations and 24 limit states, all with units."""
    lines = [
        "const span = 6 [m]",
        "const reduction = 0.9",
        "function w(b, h) = reduction * b * h^2 / 6",
        "theta ~ LogNormal(mean = 1, cov = 0.05)",
    ]
    for i in range(1, _MEMBERS + 1):
        lines += [
            f"# Member {i}",
            f"const b{i} = {100 + i} [mm]",
            f"fy{i} ~ LogNormal(quantile = {355 + i}, p = 0.05, cov = 0.07) [MPa]",
            f"h{i} ~ Normal(mean = {200 + i}, std = 2) [mm]",
            f"q{i} ~ Gumbel(mean = {10 + i / 10}, cov = 0.25, max_of = 50) [kN/m]",
            f"let M{i} = theta * q{i} * span^2 / 8",
            f"correlation(fy{i}, h{i}) = 0.2",
            f"limit hinge{i} fails when M{i} >= fy{i} * w(b{i}, h{i})",
        ]
    return [*lines, "require beta >= 3.8", "solver {", "  method = importance", "}"]


async def measure(folder: Path) -> dict[str, list[float]]:
    """A line is typed near the top, letter by letter, and each request follows each letter."""
    times: dict[str, list[float]] = defaultdict(list)

    async def timed(name: str, answer: Awaitable[Any], started: float) -> None:
        await answer
        times[name].append(time.perf_counter() - started)

    client, lines, uri = make_test_lsp_client(), model(), (folder / "frame.rel").as_uri()
    client.feature(types.CLIENT_REGISTER_CAPABILITY)(lambda params: None)
    await client.start_io(sys.executable, "-m", "reldsl", "lsp")
    capabilities = client_capabilities("visual-studio-code")
    await client.initialize_session(types.InitializeParams(capabilities, root_uri=folder.as_uri()))
    item = types.TextDocumentItem(uri, "rel", 0, "\n".join(lines))
    client.text_document_did_open(types.DidOpenTextDocumentParams(item))
    await client.wait_for_notification(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
    assert not client.diagnostics[uri]
    document = types.TextDocumentIdentifier(uri)
    name = {"text_document": document, "position": types.Position(8, 1)}

    def change(version: int, line: str) -> None:
        text = types.TextDocumentContentChangeWholeDocument(
            "\n".join([*lines[:4], line, *lines[4:]])
        )
        changed = types.VersionedTextDocumentIdentifier(version, uri)
        client.text_document_did_change(types.DidChangeTextDocumentParams(changed, [text]))

    for count in range(1, len(_TYPED) + 1):
        started = time.perf_counter()
        change(2 * count, _TYPED[:count])
        cursor = types.CompletionParams(document, types.Position(4, count))
        diagnostics = client.wait_for_notification(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        await asyncio.gather(
            timed("diagnostics beside a completion", diagnostics, started),
            timed(
                "completion after a keystroke",
                client.text_document_completion_async(cursor),
                started,
            ),
        )
        started = time.perf_counter()
        change(2 * count + 1, f"# {count}")
        diagnostics = client.wait_for_notification(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        await timed("diagnostics after a keystroke", diagnostics, started)
        layout = types.FormattingOptions(2, True)
        for request, params in {
            "hover": types.HoverParams(**name),
            "definition": types.DefinitionParams(**name),
            "document_symbol": types.DocumentSymbolParams(document),
            "formatting": types.DocumentFormattingParams(document, layout),
            "rename": types.RenameParams(**name, new_name="depth"),
        }.items():
            started = time.perf_counter()
            await timed(request, getattr(client, f"text_document_{request}_async")(params), started)
    await client.shutdown_session()
    await client.stop()
    return times


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        for label, seconds in asyncio.run(measure(Path(scratch))).items():
            warm = [1000 * own for own in seconds[_WARM_UP:]]
            late = statistics.quantiles(warm, n=20)[-1]
            print(f"{label:32} median {statistics.median(warm):4.0f} ms, 95 % {late:4.0f} ms")
