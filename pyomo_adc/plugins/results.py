"""What a solve reports, and what it loads."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.plugins import suffixes
from pyomo_adc.reading.components import summed
from pyomo_adc.reading.model import Reading
from pyomo_adc.reading.substitution import holding
from pyomo_adc.reading.term import InnerSolution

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
    Ending.INFEASIBLE: "The model is infeasible.",
    Ending.UNBOUNDED: "The objective is unbounded.",
    Ending.FAILURE: "A solver failed past recovery.",
}


class Size(NamedTuple):
    """What was solved, in the user's components. Inner problems are not counted."""

    objectives: int = 0
    constraints: int = 0
    variables: int = 0
    binaries: int = 0
    integers: int = 0  # binaries included

    @staticmethod
    def of(reading: Reading) -> Size:
        variables = [variable for variable in reading.variables if variable is not None]
        integers = [variable for variable in variables if variable.is_integer()]
        return Size(
            len(reading.contents.objectives),
            len(reading.contents.constraints),
            len(variables),
            sum(variable.is_binary() for variable in integers),
            len(integers),
        )


@dataclass
class Record:
    """What a solve found, as ``results.adc``. Printing it gives a summary.

    Objectives and violations are those of the model as written, never of an approximation. The
    ``status`` is one of these:

    - ``locallyOptimal``: The constraints hold, and no first-order descent is left. For the method
      ``'plain'`` a weaker test passed. Other starts may find a better point.
    - ``optimal``: The same, and the model is convex or a bound proves the point within the gap.
    - ``maxIterations``, ``maxTimeLimit``: A limit was reached.
    - ``userInterrupt``: The callback or Ctrl-C stopped the run.
    - ``minStepLength``: Progress stopped, or the iterates ran away, before the test passed.
    - ``noSolution``: No feasible point was found, and no proof that none exists.
    - ``infeasible``, ``unbounded``: The model was proved to be so.
    - ``solverFailure``: A subsolver or an executor failed past recovery.

    The first two are the successes. A run that stops early returns its best feasible point, if any.

    Attributes:
        feasible: Whether a feasible point is returned.
        objective: That point's objective, in the model's own sense, or ``None`` without one.
        violation: The largest violation of a constraint, in that constraint's own units. It is
            infinite if the run reached no point at all.
        subproblems: The number of calls to a subsolver, failed ones included.
        certificate: How nearly stationary a success is, and otherwise ``None``. Its ``eta`` is the
            residual of the optimality conditions, ``beta`` the distance to the point at which they
            hold, and ``k`` the outer iteration, from 0. For the default method ``eta`` and ``beta``
            are relative. For ``'plain'`` they are in the model's units.
        history: A dict for each subproblem, in a list that ``pandas.DataFrame`` accepts. The keys
            are ``start``, ``k`` (the outer iteration), ``kind`` (of step), ``gamma`` (how coarse
            the approximation is), ``objective``, ``violation``, ``feasible``, ``step_length``,
            ``seconds`` and, once one is known, ``bound``. Rejected steps are listed too.
        status: The name of the termination condition, from the list above.
        message: What the status means for this run, in a few sentences.
        seconds: The wall time, reading the model included.
        maximised: Whether the objective is maximised.
        bound: A bound on the global optimum, or ``None``. A solved convex model has its objective
            here. Any other model needs the option ``gap``.
        gap: ``abs(objective - bound) / abs(objective)``, with the objective's constant left out of
            the divisor, or ``None`` if either is missing.
        starts: A dict for each start, with its ``status``, ``objective`` and ``seconds``.
        notes: Sentences on what limits the answer, such as why there is no bound.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> shortages = [demand - m.stock for demand in range(10, 101, 10)]
        >>> m.short = adc.ValueAtRisk(loss=shortages, level=0.8)
        >>> m.served = pyo.Constraint(expr=m.short.expr <= 0)
        >>> m.cost = pyo.Objective(expr=2 * m.stock)
        >>> record = pyo.SolverFactory("prox_adc").solve(m).adc
        >>> record.status, record.feasible, round(record.objective)
        ('locallyOptimal', True, 160)
        >>> record.certificate.eta < 1e-4
        True
    """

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
    bound: float | None = None
    gap: float | None = None
    starts: list[dict[str, Any]] = field(default_factory=list, repr=False)
    notes: list[str] = field(default_factory=list)
    _size = Size()  # for `results.problem`; no field, since it is not public

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A record that version 0.1 pickled lacks the later fields."""
        vars(self).update({"starts": [], "notes": []} | state)

    def __str__(self) -> str:
        lines = {
            "status": f"{self.status}. {self.message}",
            "objective": "none" if self.objective is None else f"{self.objective:.10g}",
            "violation": f"{self.violation:.2g}",
            "work": f"{self.subproblems:,} subproblems in {self.seconds:.2f} s",
        }
        if self.bound is not None and self.gap != 0:
            gap = "" if self.gap is None else f", a gap of {self.gap:.2%}"
            lines["bound"] = f"{self.bound:.10g}{gap}"
        if self.certificate is not None:
            found = self.certificate
            lines["certificate"] = f"eta {found.eta:.1e}, beta {found.beta:.1e}, k {found.k}"
        shown = [*lines.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{name:<12} {text}" for name, text in shown)


def record(outcome: Outcome, reading: Reading | None, seconds: float) -> Record:
    point = outcome.point
    objective = None
    if reading is not None and point is not None and is_loadable(outcome):
        objective = reading.statement.sense * point.objective + 0.0
    violation = float("inf") if point is None else point.violation
    steps = len(outcome.history)
    status = outcome.ending.value
    said = printable(_message(outcome))
    found = Record(
        objective is not None,
        objective,
        violation,
        steps,
        outcome.certificate,
        outcome.history,
        status,
        said,
        seconds,
        reading is not None and reading.statement.sense < 0,
        starts=outcome.starts,
        notes=[printable(note) for note in outcome.notes],
    )
    if reading is not None and math.isfinite(outcome.bound):
        found.bound = float(reading.statement.sense * outcome.bound + 0.0)
        if objective is not None:
            found.gap = float(outcome.gap)
            found.bound = found.bound if outcome.gap else objective
    if reading is not None:
        found._size = Size.of(reading)
    return found


def is_loadable(outcome: Outcome) -> bool:
    """A diverging iterate is feasible, but no answer."""
    return outcome.is_feasible and outcome.ending is not Ending.UNBOUNDED


def printable(text: str) -> str:
    """Names are the user's text; control characters in them must not steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _message(outcome: Outcome) -> str:
    sentences = [MEANINGS[outcome.ending]]
    point = outcome.point
    if outcome.is_proved_by_bound:
        sentences = ["A bound proves the point optimal, to within the gap."]
    if outcome.detail:
        sentences.append(outcome.detail[0].upper() + outcome.detail[1:].rstrip(".") + ".")
    is_proof = outcome.ending is Ending.INFEASIBLE
    if point is not None and not point.feasible and point.worst is not None and not is_proof:
        sentences.append(f"The most violated constraint is '{point.worst}'.")
    if not outcome.is_certified:
        kept = is_loadable(outcome)
        sentences.append(
            "The best feasible point is returned." if kept else "The variables are unchanged."
        )
    return " ".join(sentences + outcome.remarks)


@dataclass
class Solution:
    """Values for the user's variables, and the entries of Suffixes by their names."""

    values: suffixes.Pairs
    entries: dict[str, suffixes.Pairs] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 kept the duals alone."""
        self.values = state["values"]
        self.entries = state.get("entries") or {suffixes.DUAL: state.get("duals", [])}

    @staticmethod
    def of(
        outcome: Outcome, reading: Reading, wanted: Collection[str], with_duals: bool
    ) -> Solution:
        """`wanted` names Suffixes. `with_duals` asks for duals and reduced costs besides."""
        assert outcome.point is not None
        pairs = zip(reading.variables, outcome.point.x.tolist(), strict=True)
        solution = Solution([(v, value + 0.0) for v, value in pairs if v is not None])
        with holding(solution.values):
            inner = _inner_solutions(outcome, reading)
        solution.values += [pair for _, part in inner for pair in part.values]
        if with_duals or suffixes.DUAL in wanted:
            solution.entries[suffixes.DUAL] = summed(_duals(outcome, reading, inner))
        if with_duals or any(name in wanted for name in suffixes.OF_VARIABLES):
            solution.entries |= suffixes.of_bounds(_reduced_costs(outcome, reading, inner))
        if suffixes.SLACK in wanted:
            with holding(solution.values):
                solution.entries[suffixes.SLACK] = list(_slacks(reading, inner))
        return solution

    def load(self, model: Any) -> None:
        """All values or, if interrupted, none."""
        before = [(variable, variable.value) for variable, _ in self.values]
        try:
            _assign(self.values)
        except BaseException:
            _assign(before)
            raise
        self.load_suffixes(model)

    def load_suffixes(self, model: Any) -> None:
        for name, suffix in suffixes.imported(model).items():
            suffix.clear_all_values()
            suffix.update(self.entries.get(name, ()))


Inner = list[tuple[Any, InnerSolution]]


def _inner_solutions(outcome: Outcome, reading: Reading) -> Inner:
    """One for each term. Of a term with substituted copies, the term itself has the say."""
    found: dict[int, tuple[Any, InnerSolution]] = {}
    for key, (term, kept) in enumerate(reading.reader.readings):
        if key in outcome.reports:
            part = term._solution(kept, outcome.reports[key])
            is_own = part.substitution.key == term._standing.key
            if part != InnerSolution() and (is_own or id(term) not in found):
                found[id(term)] = term, part
    for term in reading.contents.terms:
        if id(term) not in found:
            # A term that the model leaves out may have no value at this point.
            with contextlib.suppress(ModelError, SolverFailure):
                found[id(term)] = term, term._unused_solution()
    return list(found.values())


def _duals(outcome: Outcome, reading: Reading, inner: Inner) -> Iterator[tuple[Any, float]]:
    if outcome.multipliers is not None:
        yield from reading.duals(outcome.multipliers)
    for term, part in inner:
        yield from part.duals
        yield from ((marker, 0.0) for marker in term._marker)


def _reduced_costs(outcome: Outcome, reading: Reading, inner: Inner) -> Iterator[Any]:
    """An exposed variable gets the follower's own, as the follower's constraints get its duals."""
    if outcome.reduced_costs is not None:
        sense = reading.statement.sense
        for variable, cost in zip(reading.variables, outcome.reduced_costs.tolist(), strict=True):
            if variable is not None and reading.reader.owner(variable) is None:
                yield variable, sense * cost + 0.0, sense
    for _, part in inner:
        yield from part.reduced_costs


def _slacks(reading: Reading, inner: Inner) -> Iterator[tuple[Any, float]]:
    yield from _evaluated(reading.contents.constraints)
    for term, part in inner:
        with part.substitution.evaluated():
            found = _evaluated(term.component_data_objects(pyo.Constraint, active=True))
        yield from found
        yield from ((marker, 0.0) for marker in term._marker)


def _evaluated(constraints: Iterable[Any]) -> suffixes.Pairs:
    bodies = [(each, pyo.value(each.body, exception=False)) for each in constraints]
    return [(c, suffixes.slack(c.lb, body, c.ub)) for c, body in bodies if body is not None]


def _assign(values: Iterable[tuple[Any, Any]]) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
