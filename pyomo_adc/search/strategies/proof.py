"""The option `gap`: a global solver bounds the optimum, or finds a better point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.outcome import Ending, Stop
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.propagation import largest
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.convex.subsolver import guarded
from pyomo_adc.errors import ModelError, TimeLimit
from pyomo_adc.exact.hazards import hazards
from pyomo_adc.exact.tightening import Prober, tighten
from pyomo_adc.exact.units import Incumbent, Units
from pyomo_adc.graph.sample import finite
from pyomo_adc.milp.mixed_integer import TIME_SHARE, MixedInteger
from pyomo_adc.search.exact_model import ExactModel
from pyomo_adc.search.strategy import USUAL, Strategy

ROUNDS = 4  # of tightening; each gains less than the last
DEPTH = 1e3  # of the objective's size: far below any likely optimum, and within a solver's digits
SECONDS_BETWEEN_BOUNDS = 0.5


class Proof(Strategy):
    """It solves the exact model to the end, or notes why that gives no bound."""

    name = "proof"
    least_turns = 1
    proves = True

    def priority(self) -> float | None:
        job = self.search.job
        return None if job.settings.gap is None or job.statement is None else USUAL

    def run(self) -> Iterator[None]:
        search = self.search
        assert search.job.statement is not None
        self._shown = search.run.evaluate(search.best_x, 0.0)
        self._lowest = -np.inf  # a bound near the floor is no true bound
        self._shown_at = -np.inf
        try:
            self._prove(ExactModel(search.job.statement, search.run, self.incumbents))
        except ModelError as error:
            search.notes.append(f"There is no bound. {error}")
        yield

    def _prove(self, model: ExactModel) -> None:
        """Solve the exact model, polish its point, and say what the result proves."""
        search = self.search
        formulation = model.formulation
        had_point = self.incumbents.feasible is not None
        units = None if model.is_linear else Units(formulation.with_big_ms(), self._scales(model))
        model.hold_to_best()
        for fault in hazards(formulation, search.watch):
            raise ModelError(fault)
        tighten(formulation, ROUNDS, search.watch)
        self._add_floor(model)
        solution, name = self._solved(model, formulation.built(), units)
        if solution.has_point:
            search.descend(model.point(solution.point), Aim.POLISH)
        if solution.status is Status.INFEASIBLE:
            if had_point:
                raise ModelError(f"A feasible point refutes {name}, which found none.")
            detail = f"the global solver ({name}) proved that no point meets the exact model"
            raise Stop(Ending.INFEASIBLE, detail)
        self._judge(solution, name)

    def _judge(self, solution: Solution, name: str) -> None:
        """Raise, or leave a note, unless the bound of the solver `name` closes the gap."""
        incumbents = self.incumbents
        if incumbents.was_refuted and not np.isfinite(incumbents.bound):
            raise ModelError(f"A feasible point refutes the bound that {name} gave.")
        if incumbents.is_proved:
            return
        if solution.is_timed_out:
            raise TimeLimit
        if self.search.job.nodes is not None:  # whoever set that limit knows the likely cause
            return
        if not np.isfinite(incumbents.bound):
            advice = "Bound the variables, or give another global solver as `subsolver`."
            raise ModelError(f"The global solver gave none ({solution.message}). {advice}")
        self.search.notes.append(
            f"No checked point is within the gap of {name}'s bound, which has its tolerances."
        )

    def _add_floor(self, model: ExactModel) -> None:
        """If the relaxation is unbounded, minimise `max(objective, floor)`, with a floor far below.
        Solvers prove wrong bounds where they branch on an unbounded relaxation."""
        formulation = model.formulation
        cost = formulation.program.cost
        if np.isfinite(largest(-cost, formulation.ends)[0]):
            return
        prober = Prober(formulation, self.search.watch, np.inf, formulation.tangents())
        if np.isfinite(prober.largest(-cost, np.full(1, np.inf), np.full(1, -np.inf))[0]):
            return
        objective = self.problem.objective
        values = finite(self._shown.values)
        changes = self._shown.change(np.maximum(np.abs(self._shown.x), first_lengths(self.problem)))
        depth = DEPTH * float(objective.magnitudes.along(np.abs(values) + changes)[0])
        floor = float(objective(values)[0]) - depth
        self._lowest = floor + depth / 2
        excess = formulation.columns(1, 0.0)
        formulation.nonpositive(-cost - excess + floor)
        formulation.program.add_cost(excess)

    def _scales(self, model: ExactModel) -> Incumbent:
        """What the search tells of the model's scales. Without a point, the start stands in."""
        problem = self.problem
        slots = model.slots
        point = self.incumbents.feasible
        variables = problem.graph.variables
        start = np.zeros(problem.graph.size)
        start[variables] = self.search.start
        by_slot = dict(zip(variables.tolist(), problem.variable_names, strict=True))
        names = {at: by_slot[slot] for at, slot in enumerate(slots.tolist()) if slot in by_slot}
        size = np.inf if point is None else abs(point.objective - model.constant)
        accuracy = 0.0 if point is None else self.incumbents.accuracy
        slopes = self._shown.influence(problem.costs)[slots]
        gap = self.incumbents.sought_gap
        return Incumbent(
            self._shown.values[slots], start[slots], slopes, names, size, gap, accuracy
        )

    def _solved(
        self, model: ExactModel, program: Program, units: Units | None
    ) -> tuple[Solution, str]:
        """The global solver's answer and its name. A nonlinear program comes with `units`."""
        search = self.search
        assert search.job.global_solver is not None
        backend = search.job.global_solver(program, model.gap, search.job.nodes)
        solver = MixedInteger(backend, search.budget, model.gap, model.constant)
        solver.nodes, solver.proves = search.job.nodes, True
        search.run.count("exact", self._shown)
        if units is None:
            start = model.start(program.width)
            solver.is_one_of_many = start is not None  # then heuristics have little to find
            solver.listener = self._note_bound
            solution = solver.solve(program, start)
        else:
            assert backend is not None
            scaled = units.scaled(program, model.constant)
            solution = guarded(backend, scaled.program, TIME_SHARE * search.watch.check())
            if solution.is_interrupted:
                search.watch.interrupt()
            if solution.has_point:
                solution.point = scaled.origin + scaled.scales * solution.point
            if solution.bound is not None:
                solution.bound = scaled.constant + scaled.unit * solution.bound
        self._shown_at = -np.inf
        if solution.bound is not None:
            self._note_bound(solution.bound)
        return solution, solver.name

    def _note_bound(self, bound: float) -> None:
        """Raise the bound, and write it into the history, now and then."""
        watch = self.search.watch
        is_due = watch.elapsed >= self._shown_at + SECONDS_BETWEEN_BOUNDS
        if is_due and max(self.incumbents.bound, self._lowest) < bound < np.inf:
            self._shown_at = watch.elapsed
            self.incumbents.raise_bound(bound)
            with watch.paused():
                self.search.run.count("bound", self._shown)
