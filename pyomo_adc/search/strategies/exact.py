"""The exact model as a MILP, under a limit on its work."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.convex.solution import Status
from pyomo_adc.exact.formulation import Scope
from pyomo_adc.families.risk.family import Risks
from pyomo_adc.milp.mixed_integer import MixedInteger
from pyomo_adc.search.exact_model import WIDTHS, ExactModel
from pyomo_adc.search.strategies.transfers import Transfers
from pyomo_adc.search.strategy import OPENING, USUAL, Strategy

#: At an effort of 1, nodes times rows. It is enough for most MILPs that end within seconds.
WORK = 3e6
FEWEST_NODES = 20  # a MILP that would get fewer is too large for even its root
TIME_SHARE = 0.7  # of the time left; if it runs out, the other strategies need some
#: The shares of `WORK` where the exact model adds binaries of its own.
WITH_BIG_MS = 0.2  # if the model has integers too
FOR_ANY_POINT = 0.02  # if it has none
FOR_A_PROOF = 1e-3  # if `Transfers` finds better points, so that only a tiny MILP pays
CHEAP = 1e5  # a guess that took less work than this is tried again, wider
TIGHT = 10 * USUAL  # the priority where a tight MILP may spare the search among scenarios
WITH_A_GAP = 10  # times as much work, where a proof would have to repeat it


class Exact(Strategy):
    """It gives HiGHS the whole exact model, if the search has integers or no point, or if that
    model adds no integers. A model without terms gets no bound from it unasked."""

    name = "exact"

    def priority(self) -> float | None:
        statement = self.search.job.statement
        if statement is None or self.problem.is_convex or not self.search.shared.context.exact:
            return None
        if self.search.has_integers:
            return OPENING if self.search.settings.effort else USUAL
        layers = self.problem.graph.layers
        risks = [risk for layer in layers if isinstance(layer, Risks) for risk in layer.items]
        if any(risk.scenarios.differ_by_constants for risk in risks):
            return TIGHT
        return USUAL if statement.has_terms else None

    def run(self) -> Iterator[None]:
        """A guess is widened if it was cheap to try, or if it is seen to cut off points."""
        search = self.search
        incumbents = self.incumbents
        is_needed = search.has_integers or incumbents.feasible is None
        if search.is_led and not is_needed:  # the followers' conditions would need binaries
            return
        model = search.linear_model if is_needed else search.exact_model(Scope.LINEAR)
        wider = iter(WIDTHS[1:])
        while model is not None:
            before = search.budget.spent
            bound = self._solved(model)
            is_doubted = incumbents.refutes(bound) or search.budget.spent - before < CHEAP
            width = next(wider, None) if model.guesses and is_doubted else None
            if width is None:
                if bound < np.inf and not incumbents.refutes(bound):
                    incumbents.floor = max(incumbents.floor, bound)
                break
            model.guess(width)
        yield

    def _solved(self, model: ExactModel) -> float:
        """Take the MILP's point, and its bound if that is one. Return the bound."""
        search = self.search
        incumbents = self.incumbents
        assert search.job.statement is not None
        has_gap = search.settings.gap is not None
        program = model.formulation.built()
        work = WORK * (search.settings.effort or 1.0) * (WITH_A_GAP if has_gap else 1)
        if program.columns.integer[len(model.slots) :].sum() > model.formulation.tight_binaries:
            share = WITH_BIG_MS if search.has_integers else FOR_ANY_POINT
            work *= FOR_A_PROOF if search.has_gained(Transfers.name) else share
        nodes = math.floor(work / max(sum(map(len, program.blocks)), 1))
        if nodes < FEWEST_NODES and program.columns.integer.any():
            return -np.inf
        solver = MixedInteger(None, search.budget, model.gap, model.constant)
        solver.nodes = nodes
        solver.proves = not model.guesses and (has_gap or search.job.statement.has_terms)
        solver.is_one_of_many = False
        search.run.count("exact", search.run.true_evaluation(search.best_x))
        # To fill in a start's binaries takes HiGHS longer than to solve a tight form.
        is_cold = model.guesses or model.formulation.tight_binaries
        with search.watch.share(TIME_SHARE):
            solution = solver.solve(program, None if is_cold else model.start(program.width))
        if solution.has_point:
            search.take(model.point(solution.point))
        if solution.status is Status.INFEASIBLE:
            if solver.proves and incumbents.feasible is None:
                raise Stop(Ending.INFEASIBLE, "HiGHS proved that no point meets the exact model")
            return np.inf
        bound = -np.inf if solution.bound is None else solution.bound
        if solver.proves:
            incumbents.raise_bound(bound)
        return bound
