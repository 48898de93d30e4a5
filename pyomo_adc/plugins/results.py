"""What a solve returns: its record, and the solution that can be loaded into the model."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome
from pyomo_adc.plugins import suffixes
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
    Ending.INFEASIBLE: "The model is infeasible.",
    Ending.UNBOUNDED: "The objective is unbounded.",
    Ending.FAILURE: "A solver failed past recovery.",
}


class Size(NamedTuple):
    """The numbers of the user's components that were solved. Inner problems are not counted."""

    objectives: int = 0
    constraints: int = 0
    variables: int = 0
    binaries: int = 0
    integers: int = 0  # binaries included

    @staticmethod
    def of(reading: Reading) -> Size:
        """Count the active objectives and constraints, and the unfixed variables in them."""
        variables = reading.user_variables.values()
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
            are ``start``, ``strategy``, ``k`` (the outer iteration), ``kind`` (of step), ``gamma``
            (how coarse the approximation is), ``objective``, ``violation``, ``feasible``,
            ``step_length``, ``seconds`` and, once one is known, ``bound``. Rejected steps are
            listed too.
        status: The name of the termination condition, from the list above.
        message: What the status means for this run, in a few sentences.
        seconds: The wall time, reading the model included.
        maximised: Whether the objective is maximised.
        bound: A bound on the global optimum, or ``None``. A solved convex model has its objective
            here. Most others need the option ``gap``.
        gap: ``abs(objective - bound) / abs(objective)``, with the objective's constant left out of
            the divisor, or ``None`` if either is missing.
        starts: A dict for each start, with its ``status``, ``objective`` and ``seconds``.
        notes: Sentences on what limits the answer, such as why there is no bound.
        strategies: A dict for each strategy of the search that ran, with its ``name``, its
            ``seconds``, and how many ``improvements`` of the best point or the bound it made.
        worst_objective: The objective at the returned decisions if the followers break their ties
            against the leader. It is exact if the objective is linear in their variables and duals,
            and otherwise the worst that was found. It is infinite if a tie is unbounded or breaks
            one of the leader's constraints. It is ``None`` without a follower or a point, or if
            the time ran out first.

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
    strategies: list[dict[str, Any]] = field(default_factory=list, repr=False)
    worst_objective: float | None = None
    _size = Size()  # for `results.problem`; no field, since it is not public

    def __str__(self) -> str:
        lines = {
            "status": f"{self.status}. {self.message}",
            "objective": "none" if self.objective is None else f"{self.objective:.10g}",
            "violation": f"{self.violation:.2g}",
            "work": f"{self.subproblems:,} subproblems in {self.seconds:.2f} s",
        }
        if self.bound is not None and self.gap != 0:
            gap = "" if self.gap in (None, float("inf")) else f", a gap of {self.gap:.2%}"
            lines["bound"] = f"{self.bound:.10g}{gap}"
        if self.certificate is not None:
            found = self.certificate
            lines["certificate"] = f"eta {found.eta:.1e}, beta {found.beta:.1e}, k {found.k}"
        shown = [*lines.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{name:<12} {text}" for name, text in shown)


def record(outcome: Outcome, reading: Reading | None, seconds: float) -> Record:
    """Report an outcome in the model's own sense. `reading` is None if the solve ended before the
    model was read."""
    point = outcome.point
    objective = None
    if reading is not None and point is not None and is_loadable(outcome):
        objective = reading.statement.sense * point.objective + 0.0  # adding 0 turns -0.0 into 0.0
    violation = float("inf") if point is None else point.violation
    found = Record(
        feasible=objective is not None,
        objective=objective,
        violation=violation,
        subproblems=len(outcome.history),
        certificate=outcome.certificate,
        history=outcome.history,
        status=outcome.ending.value,
        message=printable(_message(outcome)),
        seconds=seconds,
        maximised=reading is not None and reading.statement.sense < 0,
        starts=outcome.starts,
        strategies=outcome.strategies,
        notes=[printable(note) for note in outcome.notes],
    )
    if reading is not None and math.isfinite(outcome.bound):
        found.bound = float(reading.statement.sense * outcome.bound + 0.0)
        if objective is not None:
            found.gap = float(outcome.gap)
    if reading is not None and objective is not None and outcome.worst_objective is not None:
        found.worst_objective = float(reading.statement.sense * outcome.worst_objective + 0.0)
    if reading is not None:
        found._size = Size.of(reading)
    return found


def is_loadable(outcome: Outcome) -> bool:
    """Whether the outcome's point is an answer: it is feasible, and the model is not unbounded."""
    return outcome.is_feasible and outcome.ending is not Ending.UNBOUNDED


def printable(text: str) -> str:
    """Escape control characters, so that a component's name cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _message(outcome: Outcome) -> str:
    """Say what the status means, what caused it, and whether a point is returned."""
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

    def load(self, model: BlockData) -> None:
        """Set all the variables or, if interrupted, none. Then fill the Suffixes."""
        before = [(variable, variable.value) for variable, _ in self.values]
        try:
            _assign(self.values)
        except BaseException:
            _assign(before)
            raise
        self.load_suffixes(model)

    def load_suffixes(self, model: BlockData) -> None:
        """Clear each of the model's import Suffixes that this solver fills, and fill it."""
        for name, suffix in suffixes.imported(model).items():
            suffix.clear_all_values()
            suffix.update(self.entries.get(name, ()))


def _assign(values: Iterable[tuple[VarData, float | None]]) -> None:
    """Set variables with no warning about a value that misses its bounds or domain by rounding."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
