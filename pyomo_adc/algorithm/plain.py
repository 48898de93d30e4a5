"""The paper's own method: no trial steps, (29) inside, (39) outside, and (Feas) to begin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.accelerated import GAMMA_RATIO, LAST_GAMMA
from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.loop import Remedy, Trial, inner_loop
from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.outcome import Certificate, Ending, Outcome, Stop
from pyomo_adc.algorithm.paper_units import PaperUnits
from pyomo_adc.algorithm.penalties import FACTOR, LARGEST
from pyomo_adc.algorithm.planning import SOLVER_ERROR
from pyomo_adc.algorithm.remedies.rounding import rounded
from pyomo_adc.algorithm.settings import PowerSchedule
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.paper import Feasibility, PaperSteps
from pyomo_adc.algorithm.steps.projection import NEAR, restored
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.algorithm.unboundedness import Runaway
from pyomo_adc.audit.balance import DAMPING, Allowed
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.audit.stationarity import Examination, Question, Verdict, verdict
from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation

PENALISED_GAMMA = 1e-2  # a larger one would erase the start of a run with penalised rows
SMALLEST_GAMMA = 1e-4  # that is tried for room: the paper's steps are about gamma long
#: Of a row's size: a violation that a penalised run's approximations could not explain.
HOPELESS = PENALISED_GAMMA
COARSE = 0.1  # of the objective's terms: an approximation that errs by more says little of them
NO_INTERIOR = 1e3  # times the natural penalty: a multiplier that shows a row to have no interior


class Plain:
    """Algorithm 1 as printed. `docs/plain_method.md` lists where it departs from the paper."""

    remedies: Sequence[Remedy] = ()

    def __init__(self, state: State) -> None:
        self._run = state.run
        self._settings = settings = state.run.settings
        self._schedule = settings.schedule or PowerSchedule()
        self._units = PaperUnits.of(state)
        self._natural = state.natural_penalties()
        self._steps = PaperSteps(self._units, "true")
        self._penalty = 1.0
        self._refused: Vector | None = None  # the last point that failed the audit
        #: The sides that get a penalised slack, since (30) would leave them no room.
        self._penalised = state.problem.sides & state.problem.without_interior & ~state.exact
        self.trials: Sequence[Trial] = (Runaway(state),)
        if self._penalised.any():
            self._lower_gamma_to(PENALISED_GAMMA)

    def begin(self, state: State) -> None:
        """Find a centre that meets the tightened rows, by (Feas) if need be. Where the tightening
        leaves no room the schedule's offset is raised, and at last the rows are penalised."""
        schedule = self._schedule
        first = state.point.x
        while (missed := self._make_room(state)).any():
            excess = state.problem.excess(state.point.values) * missed
            if self._gamma > SMALLEST_GAMMA:
                self._lower_gamma_to(GAMMA_RATIO * self._gamma)
            elif (excess > HOPELESS * self._units.row_sizes).any():
                raise Stop(Ending.NO_SOLUTION)
            else:
                self._schedule = schedule
                self._penalise(missed)
                state.move_to(self._run.evaluate(first, self._gamma))
        self._steps.restart(self._schedule.accuracy(self._run.k), self._penalised)

    def is_settled(self, state: State) -> bool:
        """Whether (29) holds, or some row must be penalised before steps can go anywhere."""
        return bool(self._without_interior(state).any()) or self._steps.is_settled(state)

    def true_step(self, state: State) -> bool:
        return self._steps.true_step(state)

    def conclude(self, state: State) -> Outcome | None:
        """The outcome at the last step's point, if (39) holds and that point passes the audit.
        Otherwise the centre of that step is the next one (line 12), unless the audit found a
        better."""
        step = self._steps.last
        assert step is not None
        if (sides := self._without_interior(state)).any():
            self._penalise(sides)
            return None
        measures = self._steps.measures
        accuracy = self._schedule.accuracy(self._run.k)
        tolerance = self._settings.tolerance
        tail = float((state.merit.tightening / self._units.rows).max(initial=0.0))
        too_early = self._run.k < self._settings.min_outer_iterations
        if too_early or max(tail + accuracy, self._steps.longest) > tolerance:  # (39)
            return None
        point = self._feasible_point(state)
        if self._is_too_coarse(step.new, point):
            self._lower_gamma_to(self._gamma / FACTOR)
            return None
        if not point.feasible:
            self._work_toward_feasibility(state)
            return None
        if self._penalised.any() and measures.eta > tolerance:
            return None
        found = self._audit(state, step)
        if not found.stationary:
            self._follow_descent(state, step.new, found)
            return None
        beta = max(measures.length, tail + measures.gap / max(1.0, self._units.objective))
        certificate = Certificate(measures.eta, beta, self._run.k)
        multipliers = step.multipliers if step.solution.multipliers else None
        return Outcome(
            Ending.STATIONARY, "", point, certificate, multipliers, self._steps.reduced_costs()
        )

    @property
    def _gamma(self) -> float:
        return self._schedule.gamma(self._run.k)

    def _without_interior(self, state: State) -> Mask:
        """The sides whose last multiplier was so large that they seem to have no interior.

        Such a side leaves (30) one point. The steps are then the solver's errors, and short
        although the point is not stationary.
        """
        step = self._steps.last
        if step is None:
            return np.zeros_like(self._penalised)
        return self._hard_inexact(state) & (np.abs(step.multipliers) > NO_INTERIOR * self._natural)

    def _hard_inexact(self, state: State) -> Mask:
        """The sides that (30) replaces by a model, with no slack."""
        return state.problem.sides & ~state.exact & ~self._penalised

    def _make_room(self, state: State) -> Mask:
        """Set gamma, the tightening and the penalties for outer iteration `k`, and run (Feas) if
        the centre misses the tightened rows. Return the sides that it still misses."""
        run = self._run
        problem = state.problem
        state.move_to(enter(run, run.evaluate(state.point.x, self._gamma)))
        hard = self._hard_inexact(state)
        if hard.any():
            run.judge(state.point)  # the true multipliers there improve the estimate of the drift
        tightening = state.point.tightening(problem.rows) * hard.any(axis=0)
        without_objective = replace(problem, objective=Affine.constants(0.0))
        merit = Merit(without_objective, 1 / self._units.rows, tightening)
        room = SOLVER_ERROR * self._units.row_sizes
        accuracy = min(self._schedule.accuracy(run.k), self._settings.tolerance)
        search = Feasibility(self._units, merit, hard, room, accuracy)
        if search.missed(state.point).any():
            inner_loop(state, search)
            assert search.last is not None
            state.move_to(search.last.new)
        excess = (merit.excess(state.point) * hard).max(axis=0)
        penalties = self._penalty * self._units.objective / self._units.rows
        state.merit = Merit(problem, penalties, tightening - excess)
        return search.missed(state.point)

    def _is_too_coarse(self, point: Evaluation, true: Point) -> bool:
        """Whether the approximations miss much of the objective's terms. (39) measures only their
        errors in the rows, and a stiff term's envelope can be flat where the term is steep."""
        weights = point.influence(self._run.problem.costs)
        errors = np.zeros(len(weights))
        for slots, _, sample in point.layers():
            errors[slots] = (sample.gamma > 0) * np.abs(true.values - point.values)[slots]
        size = max(weights @ (np.abs(true.values) * (errors > 0)), self._units.objective)
        return bool(COARSE * size < weights @ errors < np.inf and self._gamma > LAST_GAMMA)

    def _feasible_point(self, state: State) -> Point:
        """The last step's point, rounded if a limit jumps there. A Newton correction of at most
        `tolerance^2` may close what the solver left of the rows."""
        assert self._steps.last is not None
        point = rounded(State(self._run, state.problem, self._steps.last.new))
        if point.violation == 0 or not np.isfinite(point.violation):
            return point
        true = State(self._run, state.problem, self._run.evaluate(point.x, 0.0))
        true.tighten()
        x = restored(true, self._units.lengths)
        if self._units.length(x - point.x) > self._settings.tolerance**2:
            return point
        other = self._run.judge(self._run.evaluate(x, 0.0))
        return other if other.feasible and other.violation < point.violation else point

    def _audit(self, state: State, step: Step) -> Verdict:
        """Audit the approximation on every piece within the step's length. (29) alone proves
        stationarity only if (30) was solved exactly, and no kink of `h` is that near."""
        lengths = self._units.lengths
        near = np.maximum(self._steps.measures.length, NEAR * self._steps.longest) * lengths
        found = self._verdict(state, step, near)
        if found.stationary or not found.examination.pieces.choices:
            return found
        # Steps only approach a point where kinks cross, and the kink of `g` may be further off.
        wider = self._verdict(state, step, self._settings.tolerance * lengths)
        return wider if wider.stationary else found

    def _verdict(self, state: State, step: Step, beta: Vector) -> Verdict:
        """Test the paper's Definition 5, variable by variable: gradients from within `beta` of the
        step's point must balance, up to a multiple of `eta`."""
        units = self._units
        problem = state.problem
        point = step.new
        beta = np.maximum(beta, self._run.limits(point).activity(point.x))
        # A row with no interior could balance anything, so it keeps the step's bounded multiplier.
        is_fixed = np.asarray(self._penalised.any(axis=0)) & bool(step.solution.multipliers)
        objective = problem.objective + (problem.rows * (step.multipliers * is_fixed)).total()
        question = Question(problem, point, objective, ~is_fixed, state.merit.tightening)
        examination = Examination(question, beta, beta)
        # Gradients from anywhere within beta count, so these rows and kinks need not meet.
        local = examination.site.local
        local.replace_rows(replace(local.rows.body, constant=np.zeros(local.height)))
        examination.system = System(local, examination.system.objective)
        steps = examination.allowed(beta).step
        lengths = examination.allowed(units.lengths).step
        eta = max(self._steps.measures.eta, self._settings.tolerance) * units.objective
        slopes = np.where(lengths > 0, eta / lengths, 0.0)
        # The margin keeps a residual of eta from asking for a Newton step.
        return verdict(examination, Allowed(steps, slopes / DAMPING))

    def _follow_descent(self, state: State, point: Evaluation, found: Verdict) -> None:
        """Move the centre to the piece that descends, unless the last such move gained nothing."""
        units = self._units
        tolerance = self._settings.tolerance
        if found.failure is None:
            raise Stop(Ending.STALLED)
        if self._refused is not None:
            gain = state.merit.gain(self._run.evaluate(self._refused, self._gamma), point)
            if gain <= tolerance**2 * units.objective:  # a slope of eta, over beta
                raise Stop(Ending.STALLED)
        self._refused = point.x
        direction = found.failure.direction[: len(point.x)]
        move = direction * tolerance / (units.length(direction) or 1.0)
        state.move_to(self._run.evaluate(point.x + move, self._gamma))

    def _work_toward_feasibility(self, state: State) -> None:
        """Lower gamma, since (39) holds at a point that misses the true rows; or raise `Stop`.

        If a penalised row is missed, the penalty rises too, but by less: an envelope lets that row
        be missed by about `penalty * gamma`.
        """
        assert self._steps.last is not None
        missed = state.problem.excess(self._run.judge(self._steps.last.new).values) > 0
        penalised = (missed & self._penalised).any(axis=0)
        if penalised.any():
            if (state.merit.penalties >= LARGEST * self._natural)[penalised].all():
                raise Stop(Ending.NO_SOLUTION)
            self._penalty *= np.sqrt(FACTOR)
            self._lower_gamma_to(self._gamma / FACTOR)
        elif self._gamma > LAST_GAMMA:
            self._lower_gamma_to(GAMMA_RATIO * self._gamma)
        else:
            raise Stop(Ending.NO_SOLUTION)

    def _penalise(self, sides: Mask) -> None:
        """Give these sides a penalised slack from now on."""
        self._penalised = self._penalised | sides
        self._lower_gamma_to(PENALISED_GAMMA)

    def _lower_gamma_to(self, gamma: float) -> None:
        """Raise the schedule's offset until `gamma_k <= max(gamma, LAST_GAMMA)`."""
        offset = max(gamma, LAST_GAMMA) ** (-1 / self._schedule.rho) - self._run.k
        offset = max(self._schedule.offset, float(np.ceil(offset)))
        self._schedule = replace(self._schedule, offset=offset)
