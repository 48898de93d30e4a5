"""What all levels of one run share, and the solution of a draft."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Outcome
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Backend, Status
from pyomo_adc.graph.statement import Statement
from pyomo_adc.levels.draft import Draft
from pyomo_adc.milp.mixed_integer import MixedInteger
from pyomo_adc.milp.model import Milp
from pyomo_adc.parallel import Pool
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.search.job import Job
from pyomo_adc.search.solve import solve

SEARCH = 6e4  # the work of a small nonlinear solve with its proof
SEARCH_STEP = 1e4  # and that of each of its steps
FINEST_NONLINEAR_GAP = 1e-5  # ten times SCIP's tolerances. The point is polished far beyond it.
FEWEST_NODES = 20  # of a solve with a limit on its work
NONLINEAR_NODE = 100.0  # a global solver's node costs as much as so many of a MILP
LARGE = 2000  # columns: from here on, HiGHS's costly heuristics pay


class Found(NamedTuple):
    """What a solver found for a draft. Its bound is infinite if that has no point."""

    point: Vector | None = None  # by slot
    objective: float = np.inf
    bound: float = -np.inf
    is_proved: bool = False  # whether the bound is within the gap, or infinite
    is_unbounded: bool = False  # whether the objective was seen to fall without limit
    is_cut_short: bool = False  # by a limit on time or work
    outcome: Outcome | None = None  # of a nonlinear draft

    @property
    def is_stationary(self) -> bool:
        """Whether the point is at least a local optimum."""
        return self.is_proved or (self.outcome is not None and self.outcome.is_certified)

    @property
    def excuse(self) -> str:
        """Sentences on why nothing is proved."""
        notes = [] if self.outcome is None else self.outcome.notes
        return " ".join(note.removeprefix("There is no bound. ") for note in notes)


@dataclass
class Tools:
    """`choose(backend, program, gap, nodes)` gives the global solver of an exact model."""

    budget: Budget
    choose: Callable[..., Backend | None]
    settings: Settings = field(default_factory=Settings)
    backend: Backend | None = None

    def solve(
        self,
        draft: Draft,
        gap: float,
        work: float = np.inf,
        start: Vector | None = None,
        constant: float = 0.0,
        effort: float = 0.0,
    ) -> Found:
        """Solve globally, with at most so much `work` in nodes times rows. `constant` is left out
        where the gap is measured. `start` is by slot, with NaN for what is not known. A nonlinear
        draft with a limit is first searched locally, if that is given some `effort`."""
        height = sum(len(block.bodies) for block in draft.blocks) + 1
        nodes = None if work == np.inf else max(int(work / height), FEWEST_NODES)
        if draft.is_linear:
            return self.solve_milp(draft.milp(), gap, nodes, start, constant)
        gap = max(gap, min(FINEST_NONLINEAR_GAP, (self.settings.gap or 1.0) / 2))
        if nodes is None:
            return self._searched(draft.stated(start), gap, effort=0.0)
        nodes = max(int(nodes / NONLINEAR_NODE), 1)
        if not effort:
            return self._searched(draft.stated(start), gap, 0.0, nodes)
        local = self.solve_locally(draft, start, effort)
        if local.is_proved or local.is_cut_short or local.is_unbounded:
            return local
        statement = draft.stated(start if local.point is None else local.point)
        found = self._searched(statement, gap, 0.0, nodes)
        if found.is_stationary or not local.is_stationary:
            return found
        return local._replace(bound=found.bound, is_cut_short=found.is_cut_short)

    def solve_locally(self, draft: Draft, start: Vector | None, effort: float = 0.0) -> Found:
        """Search from the start, with no proof unless one is cheap."""
        return self._searched(draft.stated(start), None, effort)

    def solve_milp(
        self,
        milp: Milp,
        gap: float,
        nodes: int | None = None,
        start: Vector | None = None,
        constant: float = 0.0,
    ) -> Found:
        """As `solve`, with a limit on nodes."""
        solver = MixedInteger(self.backend, self.budget, gap, constant)
        solver.nodes = nodes
        solver.proves = True
        solver.is_one_of_many = milp.width < LARGE
        is_whole = start is not None and len(start) == milp.width and not np.isnan(start).any()
        solution = solver.solve(milp.program(), start if is_whole else None)
        if solution.status is Status.INFEASIBLE:
            return Found(bound=np.inf, is_proved=True)
        bound = -np.inf if solution.bound is None else solution.bound
        is_cut_short = solution.is_timed_out or "kSolutionLimit" in solution.message
        if not solution.has_point:
            is_open = solution.status is Status.UNBOUNDED or "nbounded" in solution.message
            if is_open and milp.cost.any():
                anywhere = self.solve_milp(replace(milp, cost=0.0 * milp.cost), 1.0, nodes)
                return Found(is_unbounded=True) if anywhere.point is not None else anywhere
            return Found(bound=bound, is_cut_short=is_cut_short)
        is_proved = solution.status is Status.OPTIMAL
        point = solution.point + 0.0
        return Found(point, milp.objective(point), bound, is_proved, False, is_cut_short)

    def _searched(
        self, statement: Statement, gap: float | None, effort: float, nodes: int | None = None
    ) -> Found:
        """Hand a statement to the strategies."""
        watch = self.budget.watch
        statement.has_terms = True
        settings = replace(self.settings, gap=gap, effort=effort, starts=1)
        settings = replace(settings, iteration_limit=Settings.iteration_limit)
        if not effort:
            settings = replace(settings, method=Settings.method)
        chain = Chain(statement, settings.method)
        job = Job.of(statement, chain, settings, self.backend, partial(self.choose, self.backend))
        job = replace(job, nodes=nodes)
        outcome = solve(job, Pool(watch), lambda entry: False, lambda *news: None, False)
        self.budget.charge(SEARCH + SEARCH_STEP * len(outcome.history))
        if outcome.ending is Ending.INTERRUPT:
            watch.interrupt()
        if outcome.ending is Ending.INFEASIBLE:
            return Found(bound=np.inf, is_proved=True, outcome=outcome)
        found = Found(
            bound=outcome.bound,
            is_proved=outcome.ending is Ending.OPTIMAL,
            is_unbounded=outcome.ending is Ending.UNBOUNDED,
            is_cut_short=outcome.ending in (Ending.TIME, Ending.INTERRUPT),
            outcome=outcome,
        )
        if outcome.point is None or not outcome.is_feasible or found.is_unbounded:
            return found
        point = np.nan_to_num(outcome.point.values[: len(statement.builder.nodes)])
        return found._replace(point=point, objective=outcome.point.objective)
