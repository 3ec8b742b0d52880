"""A solver block and a Problem to an engine, its settings and a reason."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from reldsl.errors import Fault, ModelError
from reldsl.language.compiler.pipeline import SolverEntry
from reldsl.methods import METHODS, engine
from reldsl.methods.parts.settings import CommonSettings, Rule, one_of
from reldsl.problem.kinks import MOST_COMBINATIONS, MOST_VALUES
from reldsl.problem.problem import Problem
from reldsl.problem.shown import Kind
from reldsl.responses.black_box import MAX_OUTPUTS, ports_of
from reldsl.responses.responses import Formula
from reldsl.support.messages import listed, suggest

Entries = Mapping[str, SolverEntry]

_METHOD = one_of("auto", *METHODS)
_AUTO_CHOICES = ("importance", "active", "agpc_is")
_NEED_SLOPES = ("form", "sorm")
_SAMPLING = ("importance", "monte_carlo", "subset")
_CONDITIONING = ("importance", "monte_carlo", "active")
# A budget that lets sampling reach a few per cent without any surrogate.
_SAMPLING_BUDGET = 100_000
_MAX_SURROGATE_DIMENSION = 300
# About the fewest runs that converge: a first design, and as many again for the guard and learning.
_RUNS_A_VARIABLE, _SPARE_RUNS = 2, 10
# Of the runs that a table lacks.
_NAMED_RUNS = 5
_LEAST_ROUND, _LARGEST_ROUND = 5, 30


@dataclass(frozen=True)
class Plan:
    method: str
    settings: CommonSettings
    reason: str
    advice: tuple[str, ...] = ()
    # Whether its verdicts set the precision of the solve.
    seeks_verdict: bool = False
    # Its target_cov, unless that is a default.
    asked_cov: float | None = None

    @property
    def is_first_order(self) -> bool:
        return self.method in _NEED_SLOPES

    @property
    def is_published(self) -> bool:
        return getattr(self.settings, "variant", "") == "published"

    @property
    def side_cov(self) -> float:
        """The c.o.v. to which a formula is sampled beside this plan's own solve."""
        return min(getattr(self.settings, "target_cov", None) or Formula.usual_target_cov, 0.1)

    @property
    def learns(self) -> bool:
        return hasattr(self.settings, "batch")

    @property
    def is_guided(self) -> bool:
        """Whether its method takes approximations: our Kriging does."""
        return hasattr(self.settings, "trend") and not self.is_published


def _settings_class(method: str, is_published: bool) -> Any:
    module = engine(method)
    return getattr(module, "Published", module.Settings) if is_published else module.Settings


def _rules(method: str, is_published: bool = False) -> dict[str, Rule]:
    if method == "auto":
        return {key: rule for choice in _AUTO_CHOICES for key, rule in _rules(choice).items()}
    keys = fields(_settings_class(method, is_published))
    return {field.name: field.metadata["rule"] for field in keys}


def solver_keys(method: str, variant: str) -> dict[str, Rule]:
    """The keys that may stand beside this method and variant, as they are written."""
    rules = _rules(_METHOD.read(method) or "auto", variant.casefold() == "published")
    return {"method": _METHOD, **rules}


def _is_published(entries: Entries) -> bool:
    return "variant" in entries and str(entries["variant"].value).casefold() == "published"


def _method(entries: Entries) -> str | None:
    return _METHOD.read(entries["method"].value) if "method" in entries else "auto"


def check_solver(entries: Entries) -> list[Fault]:
    """The faults that do not depend on the problem."""
    method = _method(entries)
    if method is None:
        entry = entries["method"]
        help = suggest(str(entry.value), ("auto", *METHODS), f"write {_METHOD.description}")
        return [Fault(f"unknown method '{entry.value}'", help, entry.value_span)]
    if method == "auto" and entries.keys() <= {"method", *_rules("importance")}:
        method = "importance"
    return _faults(entries, method, f"method '{method}'")


def _faults(entries: Entries, method: str, subject: str) -> list[Fault]:
    is_published = _is_published(entries)
    rules, faults = _rules(method, is_published), []
    for key, entry in entries.items():
        if key in rules and rules[key].read(entry.value) is None:
            help = f"write {rules[key].description}"
            faults.append(Fault(f"'{key}' cannot be {entry.value!r}", help, entry.value_span))
        elif key not in rules and key != "method":
            if key in _rules(method, not is_published):
                this, other = (
                    ("published", "enhanced") if is_published else ("enhanced", "published")
                )
                help = f"remove it, or set variant = {other}"
                faults.append(
                    Fault(f"the {this} variant would ignore '{key}'", help, entry.key_span)
                )
            elif owners := [other for other in METHODS if key in _rules(other)]:
                help = f"remove it, or set method to one of: {', '.join(owners)}"
                faults.append(Fault(f"{subject} would ignore '{key}'", help, entry.key_span))
            else:
                help = suggest(key, ["method", *rules], f"the keys here are {', '.join(rules)}")
                faults.append(Fault(f"unknown solver key '{key}'", help, entry.key_span))
    return faults


def plan(problem: Problem, written: Entries, overrides: Mapping[str, Any]) -> Plan:
    given = {key: SolverEntry(value) for key, value in overrides.items() if value is not None}
    entries = {**written, **given}
    method = _method(entries)
    if method is None:
        raise _error(problem, check_solver(entries))
    subject, reason = f"method '{method}'", "it was asked for"
    is_published = _is_published(entries)
    is_replaced = method != _method(written) or is_published != _is_published(written)
    if method == "auto":
        budget = _rules("importance")["max_calls"].read(
            entries.get("max_calls", SolverEntry(0)).value
        )
        method, reason = _choose(problem, budget)
        subject = f"method 'auto' chooses '{method}' here, which"
    _check_conditioning(problem, method, entries)
    _check_values(problem, method, entries)
    rules = _rules(method, is_published)
    if is_replaced:
        kept = {
            k: e for k, e in written.items() if k in rules and rules[k].read(e.value) is not None
        }
        entries = {**kept, **given}
    if faults := _faults(entries, method, subject):
        raise _error(problem, faults)
    values = {key: rules[key].read(entry.value) for key, entry in entries.items() if key in rules}
    is_published = values.get("variant") == "published"
    if problem.is_manual and values.get("batch") == "rolling":
        help = "remove it, or write the number of runs in a round"
        message = "batch = rolling needs workers, and a manual simulator has none"
        raise _error(problem, [Fault(message, help, entries["batch"].value_span)])
    if problem.table:
        _check_table(problem, method, is_published or values.get("reuse") is False, entries)
        values["batch"] = _NAMED_RUNS
    if method in _NEED_SLOPES:
        _check_slopes(problem, method, entries["method"])
    if "batch" in rules and problem.is_manual and not is_published:
        values.setdefault("batch", _round_size(problem.vector.dimension))
    settings = _settings_class(method, is_published)(**values)
    name = f"{method} as published" if is_published else method
    is_precision_asked = is_published or _shows_required_pf(problem)
    is_precision_asked |= bool(values.keys() & {"target_cov", "samples"})
    seeks_verdict = problem.questions.requirements and not is_precision_asked
    reason = f"{name}, because {reason}."
    made = Plan(method, settings, reason, (), bool(seeks_verdict), values.get("target_cov"))
    return replace(made, advice=_advice(problem, method, settings, made.is_guided))


def _check_conditioning(problem: Problem, method: str, entries: Entries) -> None:
    if problem.evidence is None:
        return
    if method == "agpc_is" and not _is_published(entries):
        if problem.simulators and not problem.observes_runs:
            return
        message = (
            "method 'agpc_is' takes observations only beside a simulator, and not of its outputs"
        )
        help = "use method = auto"
    elif method not in _CONDITIONING:
        message = f"method '{method}' cannot take observations into account"
        help = f"use method = auto, or one of: {', '.join(_CONDITIONING)}"
    elif method == "active" and not ports_of(problem).has_simulators:
        message = "method 'active' takes observations only on a model with a simulator"
        help = f"use method = auto; the simulators may have up to {MAX_OUTPUTS:,} outputs"
    else:
        return
    span = entries["method"].value_span or problem.evidence.span
    raise _error(problem, [Fault(message, help, span)])


def _shows_required_pf(problem: Problem) -> bool:
    """Whether a probability is shown that a verdict would leave rough."""
    rough = {problem.margin, *map(problem.margin_of, problem.questions.required_limits)}
    events = (own for own in problem.questions.measures if own.kind is Kind.EVENT)
    return any((own.subject or problem.margin) in rough for own in events)


def _check_values(problem: Problem, method: str, entries: Entries) -> None:
    """Values of formulas are sampled beside any method, so only those that take runs limit it."""
    limits = {*problem.declared_limits.values()}
    events = [
        own
        for own in problem.questions.measures
        if own.subject in problem.further_margins and own.subject not in limits
    ]
    wanting = [*problem.measures, *events * (method in _NEED_SLOPES)]
    choices = [*_SAMPLING, *["active"] * ports_of(problem).has_simulators]
    if wanting and method not in choices:
        message = f"method '{method}' gives pf alone, and no statistic of '{wanting[0].label}'"
    elif not (problem.limits or problem.simulators or method in _SAMPLING):
        message = f"method '{method}' gives pf, and the model has no limit state"
    else:
        return
    help = f"use method = auto, or one of: {', '.join(choices)}"
    span = entries["method"].value_span or next((own.span for own in wanting), None)
    raise _error(problem, [Fault(message, help, span)])


def _check_table(problem: Problem, method: str, starts_anew: bool, entries: Entries) -> None:
    if method not in ("active", "agpc_is") or starts_anew:
        message = f"method '{method}' needs runs of its own here, and the simulator is a table"
        span = entries["method"].value_span if "method" in entries else None
        help = "use method = auto, without 'variant', 'reuse' or 'discontinuous'"
        raise _error(problem, [Fault(message, help, span or problem.simulators[0].outputs[0].span)])


def _check_slopes(problem: Problem, method: str, entry: SolverEntry) -> None:
    parts = (problem.alone(limit) for limit in (None, *problem.questions.required_limits))
    unsplit = list(dict.fromkeys(variable for part in parts for variable in part.unsplit))
    if names := [variable.name for variable in unsplit]:
        message = (
            f"method '{method}' follows slopes, and cannot follow the discrete {listed(names)}"
        )
        help = (
            f"use method = auto; {method} takes discrete variables only as single values in formulas, "
            f"with at most {MOST_VALUES} values each and {MOST_COMBINATIONS} combinations"
        )
        raise _error(problem, [Fault(message, help, entry.value_span or unsplit[0].node.span)])


def _round_size(dimension: int) -> int:
    """Each round costs a person a sitting, and each run their time: more variables need more runs."""
    return min(max(dimension, _LEAST_ROUND), _LARGEST_ROUND)


def _error(problem: Problem, faults: list[Fault]) -> ModelError:
    return ModelError(problem.source.diagnose(f.span, f.message, f.help) for f in faults)


def _choose(problem: Problem, budget: int | None) -> tuple[str, str]:
    specs = [simulator.spec for simulator in problem.simulators]
    dimension = problem.vector.dimension
    sampling = "each failure region is searched for and then sampled directly"
    if not problem.limits:
        sampling = "the body and the tails of each value are sampled directly"
    if not specs:
        return "importance", f"a formula is cheap to evaluate, so {sampling}"
    if problem.table and not any(spec.discontinuous for spec in specs):
        return "active", "the runs in the table are all there are, so Kriging is fitted to them"
    if problem.observes_runs and any(spec.discontinuous for spec in specs):
        return "importance", f"pass and fail alone cannot weigh the evidence, so {sampling}"
    if problem.measures and any(spec.discontinuous for spec in specs):
        return "importance", f"pass and fail alone give no statistic of a value, so {sampling}"
    if any(spec.discontinuous for spec in specs):
        return "agpc_is", "the response is declared discontinuous, so only pass and fail are learnt"
    if dimension > _MAX_SURROGATE_DIMENSION and problem.limits and not problem.evidence:
        return "subset", (
            f"{dimension:,} variables are too many for Kriging or an importance density, "
            "so Markov chains walk towards failure"
        )
    if budget is not None and budget >= _SAMPLING_BUDGET:
        return "importance", f"max_calls = {budget:,} needs no surrogate, so {sampling}"
    if (problem.evidence or problem.measures) and not ports_of(problem).has_simulators:
        return "importance", f"over {MAX_OUTPUTS:,} outputs are too many for Kriging, so {sampling}"
    if dimension > _MAX_SURROGATE_DIMENSION:
        return "importance", f"{dimension:,} variables are too many for Kriging, so {sampling}"
    return "active", (
        "simulator runs are costly, so Kriging is learnt from as few as possible, "
        f"with checks for {'failure ' * bool(problem.limits)}regions that it has not seen"
    )


def _advice(problem: Problem, method: str, settings: Any, is_guided: bool) -> tuple[str, ...]:
    advice = []
    if problem.approximations and not is_guided:
        advice.append(f"Method {method} takes no approximation; method = active does.")
    batch, workers = getattr(settings, "batch", None), settings.workers or 1
    if problem.simulators and not problem.table and isinstance(batch, int) and batch < workers:
        is_published = getattr(settings, "variant", "") == "published"
        can_batch = not is_published or _rules(method, is_published)["batch"].read(2)
        keys = f"batch = {workers}" if can_batch else f"variant = enhanced and batch = {workers}"
        keys += " (or rolling)" * (not (is_published and can_batch))
        advice.append(
            f"With batch = {batch}, {workers - batch} of {workers} workers sit idle after the first "
            f"design: set {keys} to finish sooner, at the cost of a few more runs."
        )
    needed = (_RUNS_A_VARIABLE * problem.vector.dimension + _SPARE_RUNS) * problem.runs_a_point
    is_aided = is_guided and (problem.approximations or problem.gradients)
    if (
        batch is not None
        and not (is_aided or problem.table)
        and (settings.max_calls or needed) < needed
    ):
        advice.append(
            f"max_calls = {settings.max_calls} is very little for {problem.vector.dimension} "
            f"variables: {method} is unlikely to converge below {needed}."
        )
    return tuple(advice)
