"""The parameters of a distribution, as numbers in its unit."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from reldsl.distributions.discrete import COUNT_FAMILIES, listed_values
from reldsl.distributions.families import Family, tabulated
from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.brackets import taken_in
from reldsl.language.compiler.columns import in_unit
from reldsl.language.compiler.expressions import compile_value
from reldsl.language.compiler.scope import Reported, Scope, Value
from reldsl.language.compiler.vectors import refuse_matrix, refuse_threshold
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, needs_simulator
from reldsl.units.unit import PLAIN, Unit

# Lists that make the distribution, and are not one value for each element.
LISTS = ("values", "weights", "cdf", "exceedance", "data")
_PLACES = ("mean", "median", "quantile", "loc", "mode", "values", "data", "lower", "upper")
_SPREADS = ("std", "scale")
_FRACTIONS = ("p", "cdf", "exceedance", "cov")


def compile_parameters(
    scope: Scope,
    family: str,
    entries: Mapping[str, tree.Entry],
    length: int | None,
    declared: Unit | None,
    is_measured: bool,
) -> tuple[dict[str, Node], Unit]:
    """The parameters and the variable's unit, which is that of its parameters unless one is `declared`."""
    values = {}
    for key, entry in entries.items():
        with scope.recovering(entry.value.span):
            values[key] = _checked(
                key, compile_value(scope, entry.value, key == "data"), length, is_measured
            )
    if len(values) < len(entries):
        raise Reported
    is_count = family in COUNT_FAMILIES
    unit = declared if declared is not None else PLAIN if is_count else _implied(values)
    given = {}
    for key, value in values.items():
        with scope.recovering(entries[key].value.span):
            expected = None if is_count and key == "mean" else _unit_of(key, unit)
            if key in _FRACTIONS and not value.unit:
                given[key] = in_unit(scope, value, PLAIN)
            elif expected is None:
                given[key] = unit_rules.plain(scope, value, f"'{key}'")
            elif not value.unit and declared is not None:
                given[key] = taken_in(scope, value, expected)
            else:
                given[key] = _converted(key, value, expected)
                if value.node in scope.samples:
                    scope.samples[given[key]] = scope.samples[value.node]
    if len(given) < len(entries):
        raise Reported
    _check_relative_spread(entries, values, unit)
    return given, unit


def _checked(key: str, value: Value, length: int | None, is_measured: bool) -> Value:
    node = value.node
    refuse_threshold(node, value.span, "a distribution")
    refuse_matrix(value, f"'{key}'")
    if key in LISTS:
        if not (node.is_constant and node.length):
            raise Fault(f"'{key}' must be a constant vector", f"as in {key} = [0.1, 0.4, 0.9]")
    elif node.length not in (None, length) and is_measured:
        message = f"'{key}' has {node.length} values, and {length or 1} are measured"
        raise Fault(message, "give one for each measured value; an index picks one, as in t[3]")
    elif node.length not in (None, length):
        help = f"declare a vector, as in X[{node.length}] ~ ..., or give one value"
        raise Fault(f"'{key}' has {node.length} values for {length or 1} variables", help)
    if needs_simulator(node) and not is_measured:
        help = "write the dependence with 'let' and an independent variable"
        raise Fault("a distribution cannot depend on a simulator's output", help)
    return value


def _check_relative_spread(
    entries: Mapping[str, tree.Entry], values: Mapping[str, Value], unit: Unit
) -> None:
    """A tenth of 68 °F is not a tenth of the same 20 °C."""
    centres = [values[key].unit for key in ("mean", "median", "quantile") if key in values]
    for key in entries.keys() & {"cov", "sigma_log"}:
        for other in (centre for centre in centres if centre and centre.zero != unit.zero):
            message = f"'{key}' of a temperature reads in two ways: as a part of it in {other}, or in {unit}"
            help = f"give 'std' instead, or write both in {other} or both in {unit}"
            raise Fault(message, help, entries[key].key.span)


def _implied(values: Mapping[str, Value]) -> Unit:
    units = [values[key].unit for key in (*_PLACES, *_SPREADS) if key in values]
    units += [values["rate"].unit.to_power(-1)] if "rate" in values else []
    return next(filter(None, units), PLAIN)


def _unit_of(key: str, unit: Unit) -> Unit | None:
    """The unit of a parameter; None for one that is a plain number in any unit."""
    if key == "rate":
        return unit.difference.to_power(-1)
    return unit if key in _PLACES else unit.difference if key in _SPREADS else None


def _converted(key: str, value: Value, unit: Unit) -> Node:
    if key in _SPREADS:
        value = value._replace(unit=value.unit.difference)
    if unit_rules.is_bare_zero(value) or not (unit or value.unit):
        return value.node
    if not value.unit:
        help = f"give it its unit, or write the unit once after the distribution: ...) [{unit}]"
        raise Fault(f"'{key}' has no unit, but another parameter has", help)
    if not unit_rules.are_alike(value.unit, unit):
        raise unit_rules.mismatch("use this", (f"'{key}'", value.unit), ("what it needs", unit))
    return unit_rules.converted(value, unit)


def listed_family(lists: Mapping[str, Node], spans: Mapping[str, Span]) -> Family:
    key = next(key for key in lists if key != "values")
    values, others, span = lists["values"].detail[:, 0], lists[key].detail[:, 0], spans[key]
    for name, node in lists.items():
        if not np.isfinite(node.detail).all():
            raise Fault(
                f"'{name}' must be finite numbers", "look for a division by zero", spans[name]
            )
    if len(values) != len(others):
        message = f"'values' has {len(values)} entries, and '{key}' has {len(others)}"
        raise Fault(message, "give one for each value", span)
    if key == "weights":
        if (others < 0).any() or not others.any():
            message = "weights cannot be negative, or all 0"
            raise Fault(
                message, "they are probabilities or counts, and are scaled to a sum of 1", span
            )
        return listed_values(values, others)
    if len(values) < 2:
        raise Fault("a table needs at least two points", "add another", span)
    if not ((others > 0) & (others < 1)).all():
        help = "leave a point of 0 or 1 out, and give its value as 'lower' or 'upper'"
        raise Fault(f"'{key}' must lie strictly between 0 and 1", help, span)
    order = np.argsort(values, kind="stable")
    values, scores = values[order], ndtri(others[order]) * (1 if key == "cdf" else -1)
    if (flat := np.flatnonzero((np.diff(values) <= 0) | (np.diff(scores) <= 0))).size:
        way, other = ("rise", "exceedance") if key == "cdf" else ("fall", "cdf")
        first, second = values[flat[0] : flat[0] + 2]
        message = (
            f"'{key}' must {way} as the values rise, and does not from {first:g} to {second:g}"
        )
        help = (
            f"write '{other}' instead"
            if (np.diff(scores) < 0).all()
            else "correct or remove that point"
        )
        raise Fault(message, help, span)
    return tabulated(values, scores)
