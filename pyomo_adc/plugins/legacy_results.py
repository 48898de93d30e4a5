"""A record and a solution in the containers of Pyomo's legacy solver interface."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution as LegacySolution

from pyomo_adc.plugins import suffixes
from pyomo_adc.plugins.results import Record, Solution

NAME = "prox_adc"
#: The statuses that are successes, each with the status of its solution.
SUCCESSES = {"optimal": SolutionStatus.optimal, "locallyOptimal": SolutionStatus.locallyOptimal}
#: By `id`: a component, and its numbers under the keys of Pyomo's results, such as "Value".
Section = dict[int, tuple[ComponentData, dict[str, float]]]


def legacy_results(model: BlockData, record: Record) -> SolverResults:
    """Return the results with no solution in them, and with the record as their attribute `adc`."""
    results = SolverResults()
    results.problem.name = model.name
    results.solver.name = NAME
    results.solver.termination_condition = TerminationCondition(record.status)
    results.solver.message = results.solver.termination_message = record.message
    results.solver.wallclock_time = results.solver.time = record.seconds
    results.solver.status = SolverStatus.ok if record.status in SUCCESSES else SolverStatus.warning
    if record.status == "solverFailure" and not record.feasible:
        results.solver.status = SolverStatus.error
    for objective in model.component_data_objects(pyo.Objective, active=True):
        results.problem.sense = objective.sense
        sides = {"upper_bound": record.objective, "lower_bound": record.bound}
        if objective.sense == pyo.maximize:
            sides = {"lower_bound": record.objective, "upper_bound": record.bound}
        for side, value in sides.items():
            if value is not None:
                setattr(results.problem, side, value)
    size = record._size
    results.problem.number_of_objectives = size.objectives
    results.problem.number_of_constraints = size.constraints
    results.problem.number_of_variables = size.variables
    results.problem.number_of_binary_variables = size.binaries
    results.problem.number_of_integer_variables = size.integers
    results.problem.number_of_continuous_variables = size.variables - size.integers
    # This bypasses the container's own `__setattr__`, so that `write` leaves the history out.
    results.__dict__["adc"] = record
    return results


def _entries(solution: Solution) -> dict[str, Section]:
    """Sort the solution's numbers into the sections "variable" and "constraint"."""
    found: dict[str, Section] = {"variable": {}, "constraint": {}}
    for name, pairs in {"value": solution.values, **solution.entries}.items():
        section = found["constraint" if name in suffixes.OF_CONSTRAINTS else "variable"]
        key = name[0].upper() + name[1:]
        for component, number in pairs:
            _, numbers = section.setdefault(id(component), (component, {}))
            numbers[key] = number
    return found


def remember(model: BlockData, record: Record, solution: Solution) -> None:
    """List a loaded solution in `model.solutions`, since `store_to` and `--save-results` write only
    what is listed there."""
    if hasattr(model, "solutions"):
        kept = ModelSolution()
        kept._metadata["status"] = SUCCESSES.get(record.status, SolutionStatus.feasible)
        kept._entry.update(_entries(solution))
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(kept)


def attach(results: SolverResults, record: Record, solution: Solution) -> None:
    """Put a solution that was not loaded into the results, for `model.solutions.load_from`."""
    kept = LegacySolution()
    symbols = SymbolMap()
    kept.status = SUCCESSES.get(record.status, SolutionStatus.feasible)
    for section, entries in _entries(solution).items():
        for component, entry in entries.values():
            getattr(kept, section)[symbols.getSymbol(component, str)] = entry
    results.solution.insert(kept)
    results._smap = symbols
