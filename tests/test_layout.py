"""What the tree must keep true of itself."""

import ast
import pkgutil
from collections import Counter

import pytest
from helpers import ROOT

from benchmarks.faults import FAULTS
from benchmarks.parts import PARTS, without


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_each_part_that_can_be_taken_out_still_has_its_place(part):
    usual = pkgutil.resolve_name(path := f"reldsl.{PARTS[part].target}")
    with without(part):
        assert pkgutil.resolve_name(path) is not usual


def test_no_two_classes_share_a_name():
    """The nodes of the syntax tree are always written `tree.Name`, and each method has its own keys."""
    paths = [path for path in (ROOT / "reldsl").rglob("*.py") if path.name != "tree.py"]
    parts = [part for path in paths for part in ast.parse(path.read_text("utf-8")).body]
    names = Counter(part.name for part in parts if isinstance(part, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == {"Settings", "Published"}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.in_words)
def test_each_fault_that_is_tried_on_purpose_still_has_its_place(fault):
    assert (ROOT / "reldsl" / fault.file).read_text("utf-8").count(fault.right) == 1
