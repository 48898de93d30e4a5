"""What a solve reports, and what it loads."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import active_import_suffix_generator

from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.reading.model import Reading

MEANINGS = {
    Ending.STATIONARY: "The point is stationary and meets the true constraints. "
    "Other starts may find a better one.",
    Ending.OPTIMAL: "The model is convex, so the point is optimal.",
    Ending.ITERATIONS: "The iteration limit was reached.",
    Ending.TIME: "The time limit was reached.",
    Ending.INTERRUPT: "The run was interrupted.",
    Ending.STALLED: "The steps stopped making progress before the stationarity test passed.",
    Ending.NO_SOLUTION: "The search for a feasible point stopped improving. "
    "Other starts may find one.",
    Ending.INFEASIBLE: "The model is infeasible: no point meets its convex constraints "
    "and bounds where its terms have values.",
    Ending.UNBOUNDED: "The objective is unbounded.",
    Ending.FAILURE: "A solver failed past recovery.",
}


@dataclass
class Record:
    """`results.adc`. Every value is the true, unapproximated one."""

    feasible: bool
    objective: float | None
    violation: float
    subproblems: int
    certificate: Certificate | None
    history: list[dict[str, Any]] = field(repr=False)
    status: str
    message: str
    seconds: float
    maximised: bool

    def __str__(self) -> str:
        lines = {
            "status": f"{self.status}. {self.message}",
            "objective": "none" if self.objective is None else f"{self.objective:.10g}",
            "violation": f"{self.violation:.2g}",
            "work": f"{self.subproblems:,} subproblems in {self.seconds:.2f} s",
        }
        if self.certificate is not None:
            found = self.certificate
            lines["certificate"] = f"eta {found.eta:.1e}, beta {found.beta:.1e}, k {found.k}"
        return "\n".join(f"{name:<12} {text}" for name, text in lines.items())


def record(outcome: Outcome, reading: Reading | None, seconds: float) -> Record:
    point, objective = outcome.point, None
    if reading is not None and point is not None and is_loadable(outcome):
        objective = reading.problem.sense * point.objective + 0.0
    violation = float("inf") if point is None else point.violation
    steps, status = len(outcome.history), outcome.ending.value
    said = printable(_message(outcome, reading))
    return Record(
        objective is not None,
        objective,
        violation,
        steps,
        outcome.certificate,
        outcome.history,
        status,
        said,
        seconds,
        reading is not None and reading.problem.sense < 0,
    )


def is_loadable(outcome: Outcome) -> bool:
    """A diverging iterate is feasible, but no answer."""
    return outcome.is_feasible and outcome.ending is not Ending.UNBOUNDED


def printable(text: str) -> str:
    """Names are the user's text; control characters in them must not steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _message(outcome: Outcome, reading: Reading | None) -> str:
    sentences, point = [MEANINGS[outcome.ending]], outcome.point
    if outcome.detail:
        sentences.append(outcome.detail[0].upper() + outcome.detail[1:].rstrip(".") + ".")
    if reading is not None and point is not None and not point.feasible and point.worst >= 0:
        excess = f"{point.relative:.3g} of its size"
        sentences.append(
            f"The most violated constraint is '{reading.problem.names[point.worst]}', by {excess}."
        )
    if not outcome.is_certified:
        kept = is_loadable(outcome)
        sentences.append(
            "The best feasible point is returned." if kept else "The variables are unchanged."
        )
    return " ".join(sentences + outcome.remarks)


@dataclass
class Solution:
    """Values for the user's variables, and duals for their constraints."""

    values: list[tuple[Any, float]]
    duals: list[tuple[Any, float]]

    @staticmethod
    def of(outcome: Outcome, reading: Reading, with_duals: bool) -> Solution:
        assert outcome.point is not None
        pairs = zip(reading.variables, outcome.point.x.tolist(), strict=True)
        solution = Solution([(v, value + 0.0) for v, value in pairs if v is not None], [])
        inner = [
            term._solution(kept, outcome.reports[key])
            for key, (term, kept) in enumerate(reading.reader.readings)
            if key in outcome.reports
        ]
        reported = {id(reading.reader.readings[key][0]) for key in outcome.reports}
        with solution._in_place():
            for term in reading.contents.terms:
                if id(term) not in reported:
                    # A term that the model leaves out may have no value at this point.
                    with contextlib.suppress(ModelError, SolverFailure):
                        inner.append(term._unused_solution())
            found = [(v, pyo.value(value)) for values, _ in inner for v, value in values]
        solution.values += found
        if with_duals:
            outer = [] if outcome.multipliers is None else reading.duals(outcome.multipliers)
            solution.duals = _summed([*outer, *(pair for _, duals in inner for pair in duals)])
        return solution

    def load(self, model: Any) -> None:
        """All values or, if interrupted, none."""
        before = [(variable, variable.value) for variable, _ in self.values]
        try:
            _assign(self.values)
        except BaseException:
            _assign(before)
            raise
        suffix = dual_suffix(model)
        if suffix is not None:
            suffix.clear_all_values()
            suffix.update(self.duals)

    @contextlib.contextmanager
    def _in_place(self) -> Any:
        before = [(variable, variable.value, variable.stale) for variable, _ in self.values]
        try:
            _assign(self.values)
            yield
        finally:
            for variable, value, stale in before:
                variable.set_value(value, skip_validation=True)
                variable.stale = stale


def dual_suffix(model: Any) -> Any:
    return dict(active_import_suffix_generator(model)).get("dual")


def _assign(values: Iterable[tuple[Any, Any]]) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


def _summed(duals: list[tuple[Any, float]]) -> list[tuple[Any, float]]:
    """A range has two rows, of which at most one binds."""
    total = pyo.ComponentMap()
    for constraint, dual in duals:
        total[constraint] = total.get(constraint, 0.0) + dual
    return list(total.items())
