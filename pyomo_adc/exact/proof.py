"""The option `gap`: a global solver bounds the optimum, or finds a better point.

With the objective held to about the incumbent's, many scenarios and pieces can be ruled out
beforehand. The incumbent itself stays feasible, so a solver that finds no point is refuted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_adc.algorithm.outcome import LIMITS, Ending, Outcome, Stop
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Observer, Run
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.audit.gap import sought_gap
from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.propagation import largest
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.convex.subsolver import guarded
from pyomo_adc.drivers.start import Job, new_run, one_start, stopped
from pyomo_adc.errors import ModelError, SolverFailure, TimeLimit
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.hazards import hazards
from pyomo_adc.exact.tightening import Prober, tighten
from pyomo_adc.exact.units import Incumbent, Units
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import finite
from pyomo_adc.milp.mixed_integer import TIME_SHARE, MixedInteger
from pyomo_adc.parallel import Pool

ROUNDS = 4  # of tightening; each gains less than the last
SHARE = 0.9  # of the gap that is asked for, so that rounding cannot spoil the proof
#: Of the objective: how much worse than the incumbent a nonlinear solver's points may be. It gets
#: no start, and needs room to find one.
ROOM = 1e-2
DEPTH = 1e3  # of the objective's size: far below any likely optimum, and within a solver's digits
WRONG = 1e-5  # of the objective's parts: a point so far past a bound refutes it
SECONDS_BETWEEN_BOUNDS = 0.5

#: Given a program and a gap, it gives a back end that solves that globally; or None for HiGHS.
Chooser = Callable[[Program, float], Backend | None]


class Proof:
    """The search for a bound within the gap of the `local` outcome, or for a better point."""

    def __init__(self, job: Job, pool: Pool, observer: Observer, local: Outcome) -> None:
        left = job.settings.iteration_limit - len(local.history)
        self._job = replace(job, settings=replace(job.settings, iteration_limit=left))
        self._pool = pool
        self._observer = observer
        self._best = local
        self._run: Run = new_run(self._job, 0, pool, observer)
        self._gap = float(job.settings.gap or 0.0)
        self._constant = float(job.problem.objective.constant[0])
        self._floor = -np.inf
        self._depth = 0.0  # of the floor, below the incumbent
        self._shown_at = -np.inf
        self._polished: list[dict[str, Any]] = []
        self._run.bound = local.bound

    def outcome(self, exact: Callable[[], Formulation], slots: Indices, choose: Chooser) -> Outcome:
        """The best outcome, with its bound or a note on why there is none.

        `exact` builds the formulation, and `slots` are the problem's slots for its first columns.
        """
        local = self._best
        try:
            outcome = self._proved(exact(), slots, choose)
        except ModelError as error:
            outcome = replace(self._best, notes=[*self._best.notes, f"There is no bound. {error}"])
        except (Stop, TimeLimit, KeyboardInterrupt, SolverFailure) as error:
            end = stopped(error)
            outcome = replace(self._best, ending=end.ending, detail=end.detail)
        history = sorted([*self._run.history, *self._polished], key=lambda row: row["seconds"])
        return self._run.with_bound(
            replace(outcome, history=local.history + history, starts=local.starts)
        )

    def _proved(self, formulation: Formulation, slots: Indices, choose: Chooser) -> Outcome:
        """Solve the exact model, polish its point, and say what the result proves."""
        run = self._run
        point = self._best.point if self._best.is_feasible else None
        self._shown = run.evaluate(run.start if point is None else point.x, 0.0)
        formulation.known = self._shown.values[slots]
        units = None
        if not formulation.program.is_linear:
            units = Units(formulation.with_big_ms(), self._incumbent(point, slots))
        sought = SHARE * self._gap
        if point is not None:
            sought = SHARE * sought_gap(run.problem, point.objective, self._gap)
            room = (sought if units is None else ROOM) * abs(point.objective - self._constant)
            cutoff = point.objective + room + run.accuracy(point)
            formulation.nonpositive(formulation.program.cost - cutoff)
        for fault in hazards(formulation, run.watch):
            raise ModelError(fault)
        tighten(formulation, ROUNDS, run.watch)
        self._add_floor(formulation)
        program = formulation.built()
        start = None
        if point is not None:
            start = np.append(formulation.known, np.full(program.width - len(slots), np.nan))
        solution, name = self._solved(program, units, choose, sought, start)
        if solution.has_point:
            self._polish(solution.point[: len(slots)], slots)
        return self._verdict(solution, name, had_point=point is not None)

    def _add_floor(self, formulation: Formulation) -> None:
        """If the relaxation is unbounded, minimise `max(objective, floor)`, with a floor far below.
        Solvers prove wrong bounds where they branch on an unbounded relaxation."""
        run = self._run
        cost = formulation.program.cost
        if np.isfinite(largest(-cost, formulation.ends)[0]):
            return
        prober = Prober(formulation, run.watch, np.inf, formulation.tangents())
        if np.isfinite(prober.largest(-cost, np.full(1, np.inf), np.full(1, -np.inf))[0]):
            return
        objective = run.problem.objective
        values = finite(self._shown.values)
        changes = self._shown.change(np.maximum(np.abs(self._shown.x), first_lengths(run.problem)))
        self._depth = DEPTH * float(objective.magnitudes.along(np.abs(values) + changes)[0])
        self._floor = float(objective(values)[0]) - self._depth
        excess = formulation.columns(1, 0.0)
        formulation.nonpositive(-cost - excess + self._floor)
        formulation.program.add_cost(excess)

    def _verdict(self, solution: Solution, name: str, had_point: bool) -> Outcome:
        """The outcome after the solver `name` has answered. It raises if there is no bound."""
        run = self._run
        best = self._best
        if solution.status is Status.INFEASIBLE:
            if had_point:
                raise ModelError(f"A feasible point refutes {name}, which found none.")
            detail = f"the global solver ({name}) proved that no point meets the exact model"
            return Outcome(Ending.INFEASIBLE, detail)
        if best.ending is Ending.UNBOUNDED:
            return best
        if best.is_feasible and best.point is not None:
            parts = run.problem.objective.magnitudes.along(np.abs(best.point.values))[0]
            if best.point.objective < run.bound - WRONG * parts - run.accuracy(best.point):
                run.bound = -np.inf
                raise ModelError(f"A feasible point refutes the bound that {name} gave.")
            if run.gap_of(best.point) <= self._gap and best.is_certified:
                return replace(best, ending=Ending.OPTIMAL, is_proved_by_bound=True)
        if solution.is_timed_out:
            raise TimeLimit
        if "interrupt" in solution.message.lower():
            raise KeyboardInterrupt
        if not np.isfinite(run.bound):
            advice = "Bound the variables, or give another global solver as `subsolver`."
            raise ModelError(f"The global solver gave none ({solution.message}). {advice}")
        note = f"No checked point is within the gap of {name}'s bound, which has its tolerances."
        return replace(best, notes=[*best.notes, note])

    def _incumbent(self, point: Point | None, slots: Indices) -> Incumbent:
        """What the local run tells of the model's scales. Without a point, the start stands in."""
        run = self._run
        variables = run.problem.graph.variables
        start = np.zeros(len(self._shown.values))
        start[variables] = run.start
        by_slot = dict(zip(variables.tolist(), run.problem.variable_names, strict=True))
        names = {at: by_slot[slot] for at, slot in enumerate(slots.tolist()) if slot in by_slot}
        size = np.inf if point is None else abs(point.objective - self._constant)
        accuracy = 0.0 if point is None else run.accuracy(point)
        costs = run.problem.objective.transposed(np.ones(1), len(start))
        slopes = self._shown.influence(costs)[slots]
        values = self._shown.values[slots]
        return Incumbent(values, start[slots], slopes, names, size, self._gap, accuracy)

    def _solved(
        self,
        program: Program,
        units: Units | None,
        choose: Chooser,
        gap: float,
        start: Vector | None,
    ) -> tuple[Solution, str]:
        """The global solver's answer and its name. A nonlinear program comes with `units`."""
        run = self._run
        backend = choose(program, gap)
        solver = MixedInteger(backend, run.watch, gap, self._constant)
        run.count("exact", self._shown)
        if units is None:
            solver.is_one_of_many = start is not None  # then heuristics have little to find
            solver.listener = self._note_bound
            solution = solver.solve(program, start)
        else:
            assert backend is not None
            scaled = units.scaled(program, self._constant)
            solution = guarded(backend, scaled.program, TIME_SHARE * run.watch.check())
            if solution.has_point:
                solution.point = scaled.origin + scaled.scales * solution.point
            if solution.bound is not None:
                solution.bound = scaled.cost.restored(solution.bound)
        self._shown_at = -np.inf
        with run.watch.paused():
            if solution.bound is not None:
                self._note_bound(solution.bound)
        return solution, solver.name

    def _note_bound(self, bound: float) -> None:
        """Raise the run's bound, and log it now and then. One near the floor is no true bound."""
        run = self._run
        if not max(run.bound, self._floor + self._depth / 2) < bound < np.inf:
            return
        run.raise_bound(bound)
        if run.watch.elapsed >= self._shown_at + SECONDS_BETWEEN_BOUNDS:
            self._shown_at = run.watch.elapsed
            with run.watch.paused():
                run.count("bound", self._shown)

    def _polish(self, found: Vector, slots: Indices) -> None:
        """Run the local method from the global solver's point, which makes it exact and audits it.
        The result is kept if it is better."""
        run = self._run
        problem: Problem = run.problem
        values = np.nan_to_num(self._shown.values)
        values[slots] = found
        values[problem.graph.variables] = problem.answered(values, run.watch)[0]
        values[slots] = found
        x = values[problem.graph.variables]
        start = problem.clipped(np.where(problem.integer, np.round(x), x))
        settings = replace(self._job.settings, effort=0.0)
        moved = replace(problem, start=start)
        job = replace(self._job, problem=moved, settings=settings, stays_feasible=True)
        outcome = one_start(job, 0, self._pool, self._observer)
        self._polished += outcome.history
        best = self._best
        if outcome.ending is Ending.UNBOUNDED or (
            outcome.is_feasible and _is_better(outcome, best)
        ):
            self._best = outcome
        if outcome.ending in LIMITS:
            raise Stop(outcome.ending, outcome.detail)


def _is_better(new: Outcome, old: Outcome) -> bool:
    """Whether `new` should replace `old`. A certified point wins a tie within rounding."""
    if old.point is None or not old.is_feasible or new.point is None:
        return True
    room = WRONG * abs(old.point.objective) * (int(old.is_certified) - int(new.is_certified))
    return new.point.objective < old.point.objective - room
