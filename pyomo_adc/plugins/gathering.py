"""From an outcome to numbers for the user's components: values, duals, reduced costs and slacks."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.plugins import suffixes
from pyomo_adc.plugins.results import Solution
from pyomo_adc.reading.components import summed
from pyomo_adc.reading.model import Reading
from pyomo_adc.reading.ownership import TermBlock
from pyomo_adc.reading.substitution import holding
from pyomo_adc.reading.term import InnerSolution

#: Each term, with what it adds to the solution.
Inner = list[tuple[TermBlock, InnerSolution]]


def solution_of(
    outcome: Outcome, reading: Reading, wanted: Collection[str], with_duals: bool
) -> Solution:
    """Gather the values of outer and inner variables, and the entries of the `wanted` Suffixes.

    `with_duals` asks for duals and reduced costs besides.
    """
    assert outcome.point is not None
    pairs = zip(reading.variables, outcome.point.x.tolist(), strict=True)
    solution = Solution([(v, value + 0.0) for v, value in pairs if v is not None])
    wants_duals = with_duals or suffixes.DUAL in wanted
    wants_costs = with_duals or any(name in wanted for name in suffixes.OF_VARIABLES)
    with holding(solution.values):
        inner = _inner_solutions(outcome, reading, wants_duals or wants_costs)
    solution.values += [pair for _, part in inner for pair in part.values]
    if wants_duals:
        solution.entries[suffixes.DUAL] = summed(_duals(outcome, reading, inner))
    if wants_costs:
        solution.entries |= suffixes.of_bounds(_reduced_costs(outcome, reading, inner))
    if suffixes.SLACK in wanted:
        with holding(solution.values):
            solution.entries[suffixes.SLACK] = list(_slacks(reading, inner))
    return solution


def _inner_solutions(outcome: Outcome, reading: Reading, with_prices: bool) -> Inner:
    """Return one solution for each term. If substituted copies of a term were read too, the term's
    own is preferred."""
    found: dict[int, tuple[TermBlock, InnerSolution]] = {}
    assert outcome.point is not None
    values = np.zeros(len(reading.statement.builder.nodes))
    values[list(reading.reader.variables)] = outcome.point.x
    for key, (term, kept) in enumerate(reading.reader.readings):
        if key in outcome.reports:
            part = term._solution(kept, outcome.reports[key])
        else:
            part = term._unreported_solution(kept, values, with_prices)
        if part is not None and part != InnerSolution():
            is_own = part.substitution.key == term._standing.key
            if is_own or id(term) not in found:
                found[id(term)] = term, part
    for term in reading.contents.terms:
        if id(term) not in found:
            # A term that the model leaves out may have no value at this point.
            with contextlib.suppress(ModelError, SolverFailure):
                found[id(term)] = term, term._unused_solution()
    return list(found.values())


def _duals(
    outcome: Outcome, reading: Reading, inner: Inner
) -> Iterator[tuple[ConstraintData, float]]:
    """Yield the duals of the outer constraints and of the inner ones, and 0 for each marker."""
    if outcome.multipliers is not None:
        yield from reading.duals(outcome.multipliers)
    for term, part in inner:
        yield from part.duals
        yield from ((marker, 0.0) for marker in term._marker)


def _reduced_costs(
    outcome: Outcome, reading: Reading, inner: Inner
) -> Iterator[tuple[VarData, float, float]]:
    """Yield each variable, its reduced cost, and the sense of the objective that this refers to.

    An exposed variable gets the follower's own, as the follower's constraints get its duals.
    """
    if outcome.reduced_costs is not None:
        sense = reading.statement.sense
        for variable, cost in zip(reading.variables, outcome.reduced_costs.tolist(), strict=True):
            if variable is not None and reading.reader.owner(variable) is None:
                yield variable, sense * cost + 0.0, sense
    for _, part in inner:
        yield from part.reduced_costs


def _slacks(reading: Reading, inner: Inner) -> Iterator[tuple[ConstraintData, float]]:
    """Yield the slacks of the outer and inner constraints at the variables' current values, and 0
    for each marker."""
    yield from _evaluated(reading.contents.constraints)
    for term, part in inner:
        with part.substitution.evaluated():
            found = _evaluated(term.component_data_objects(pyo.Constraint, active=True))
        yield from found
        yield from ((marker, 0.0) for marker in term._marker)


def _evaluated(constraints: Iterable[ConstraintData]) -> suffixes.Pairs:
    """Return the slack of each constraint whose body has a value."""
    bodies = [(each, pyo.value(each.body, exception=False)) for each in constraints]
    return [(c, suffixes.slack(c.lb, body, c.ub)) for c, body in bodies if body is not None]
