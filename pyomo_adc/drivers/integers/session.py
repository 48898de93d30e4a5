"""The two things that every method for integers does: a continuous solve, and a step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.accelerated import GAMMA_RATIO
from pyomo_adc.algorithm.outcome import LIMITS, Certificate, Ending, Outcome, Stop
from pyomo_adc.algorithm.penalties import AMPLE
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.subproblem import Plan
from pyomo_adc.convex.affine import NO_PAIRS, Affine, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.solution import Backend
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.protocols import Models
from pyomo_adc.graph.sample import ROUNDING
from pyomo_adc.milp.mixed_integer import MixedInteger

DEFAULT_GAP = 1e-4  # as HiGHS, Gurobi and CPLEX have it
STEP_GAMMA = GAMMA_RATIO**4  # an approximated term's, in a step: near its limit, yet not stiff


class Session:
    """It holds the problem with integers, and the choices of them that were tried. The run's own
    `problem` is continuous at all times."""

    def __init__(self, run: Run, descend: Callable[[Run, Vector], Outcome]) -> None:
        """`descend` solves the run's continuous problem from a point."""
        self.run = run
        self._descend = descend
        whole = run.problem.integer
        lower = np.where(whole, np.ceil(run.problem.lower), run.problem.lower)
        upper = np.where(whole, np.floor(run.problem.upper), run.problem.upper)
        self.problem = replace(run.problem, lower=lower, upper=upper)
        self.relaxation = self._continuous(lower, upper)
        run.problem = self.relaxation
        #: The best certified outcome with true integers.
        self.best: Outcome | None = None
        self._tried: dict[bytes, Outcome] = {}
        self.gap = DEFAULT_GAP if run.settings.gap is None else run.settings.gap
        constant = float(self.problem.objective.constant[0])
        self.solver = MixedInteger(run.subsolver.backend, run.watch, self.gap, constant)
        _require_sets(self.problem, run.subsolver.backend)

    def _key(self, x: Vector) -> bytes:
        return (np.round(x[self.problem.integer]) + 0.0).tobytes()

    def has_tried(self, x: Vector) -> bool:
        """Whether `fixed` has been called with the integers nearest to `x`."""
        return self._key(x) in self._tried

    def relaxed(self, x: Vector, effort: float, steps: int | None = None) -> Outcome:
        """Solve the continuous relaxation from `x`, in at most `steps` subproblems."""
        return self._solved(self.relaxation, x, effort, steps)

    def fixed(self, x: Vector, effort: float, steps: int | None = None) -> Outcome:
        """Solve from `x` with the integers fixed at their nearest values, and with the variables
        that those exclude fixed at zero. The outcome may become the `best`."""
        problem = self.problem
        x = problem.clipped(np.where(problem.integer, np.round(x), x))
        is_held = problem.integer.copy()
        members, switches = problem.exclusions.T
        excluded = members[x[switches] == 1]
        is_held[excluded] = True
        x[excluded] = 0.0
        ends = (np.where(is_held, x, side) for side in (problem.lower, problem.upper))
        held = np.zeros(problem.graph.size)
        held[problem.graph.variables] = np.where(is_held, x, np.nan)
        held[problem.graph.is_node] = np.nan
        outcome = self._solved(_folded(self._continuous(*ends), held), x, effort, steps)
        if outcome.multipliers is not None and outcome.reduced_costs is not None:
            slopes = problem.costs + problem.rows.transposed(outcome.multipliers, len(held))
            outcome.reduced_costs = outcome.reduced_costs + slopes * ~np.isnan(held)
        self._tried[self._key(x)] = outcome
        if outcome.ending is Ending.UNBOUNDED:
            raise Stop(outcome.ending, outcome.detail)
        if outcome.is_certified and (
            self.best is None or _objective(outcome) < _objective(self.best)
        ):
            self.best = outcome
        return outcome

    def centre(self, x: Vector) -> Evaluation:
        """The graph at `x`, as the centre of a mixed-integer step."""
        self.run.problem = self.relaxation
        return self.run.evaluate(x, STEP_GAMMA * (not self.problem.is_convex))

    def step(
        self,
        problem: Problem,
        centre: Evaluation,
        stand_ins: Mapping[Evaluator, Models],
        is_tangent: bool = False,
    ) -> Step:
        """Solve (30) with integers and no proximal term. Sides that are not exact get ample
        penalties, and all get their leeway, so that no rounding rules out a choice of integers.

        `problem` may have more rows than the session's. With `is_tangent`, smooth nodes are their
        tangents, and only the affine rows are hard.
        """
        run = self.run
        run.problem = self.relaxation
        state = State(run, problem, centre)
        travel = np.maximum(run.travel, np.abs(centre.x - run.start))
        lengths = np.maximum(travel, first_lengths(problem))
        radius = slot_radii(centre, np.where(problem.integer, 1.0, lengths))
        is_hard = problem.convex_sides & (problem.is_convex or state.exact)
        if is_tangent:
            is_hard = problem.sides & problem.affine_rows
        plan = Plan(
            radius,
            positive(problem.rows.largest(radius)),
            is_hard,
            problem.sides & ~is_hard,
            stand_ins=stand_ins,
            curvature=Affine.stack([]) if is_tangent else None,
        )
        merit = replace(
            state.merit, penalties=AMPLE * state.merit.penalties, tightening=-problem.leeway
        )
        return run.step("integer", merit, centre, plan, self.solver)

    def _continuous(self, lower: Vector, upper: Vector) -> Problem:
        """The problem within these bounds, with no integers and no exclusions."""
        problem = self.problem
        none = problem.integer & False
        return replace(problem, lower=lower, upper=upper, integer=none, exclusions=NO_PAIRS)

    def _solved(self, problem: Problem, x: Vector, effort: float, steps: int | None) -> Outcome:
        """The outcome of a continuous problem. Only the whole run's limits are raised; any other
        ending, and a solver's failure, is returned."""
        run = self.run
        settings = run.settings
        limit = settings.iteration_limit
        limit = limit if steps is None else min(limit, len(run.history) + steps)
        run.settings = replace(settings, effort=effort, iteration_limit=limit)
        run.begin(problem)
        try:
            is_point = (problem.lower == problem.upper).all() and not problem.responses
            return _at_point(run, x) if is_point else self._descend(run, x)
        except SolverFailure as error:
            return Outcome(Ending.FAILURE, str(error), run.best)
        except Stop as stop:
            is_own_limit = stop.ending is Ending.ITERATIONS and limit < settings.iteration_limit
            if stop.ending in LIMITS and not is_own_limit:
                raise
            return Outcome(stop.ending, stop.detail, run.best)
        finally:
            run.settings = settings


def _folded(problem: Problem, held: Vector) -> Problem:
    """The problem with the slots that have a number in `held` as constants of its objective and
    rows. A big-M then sets no row's scale, and leaves only its rounding as leeway."""
    is_held = ~np.isnan(held)
    values = np.nan_to_num(held)

    def folded(functions: Affine) -> Affine:
        return replace(functions.entries(~is_held[functions.columns]), constant=functions(values))

    rows = folded(problem.rows)
    rounding = ROUNDING * problem.rows.magnitudes.along(np.abs(values))
    rows.constant = rows.constant * (np.abs(rows.constant) > rounding)
    leeway = problem.leeway + rounding
    return replace(problem, objective=folded(problem.objective), rows=rows, leeway=leeway)


def _at_point(run: Run, x: Vector) -> Outcome:
    """The outcome of a problem with nothing free: a feasible point is stationary, and its rows need
    no multipliers."""
    problem = run.problem
    evaluation = run.evaluate(x, 0.0)
    run.count("fixed", evaluation)
    point = run.judge(evaluation)
    if not point.feasible:
        return Outcome(
            Ending.INFEASIBLE if evaluation.is_finite else Ending.NO_SOLUTION, point=point
        )
    slopes = evaluation.tangents(problem.objective).transposed(np.ones(1), problem.graph.size)
    slopes[list(problem.definitions)] = problem.costs[list(problem.definitions)]
    multipliers = np.zeros(len(problem.rows))
    return Outcome(Ending.STATIONARY, "", point, Certificate(0.0, 0.0, 0), multipliers, slopes)


def _objective(outcome: Outcome) -> float:
    assert outcome.point is not None
    return outcome.point.objective


def other_than(problem: Problem, points: list[Vector]) -> Affine:
    """For each point, the row `1 - sum |binary - its value there| <= 0`, which cuts it off."""
    binary = np.flatnonzero(is_binary(problem))
    at_upper = np.array([np.round(x[binary]) > problem.lower[binary] for x in points])
    at_upper = at_upper.reshape(len(points), len(binary))
    ends = np.where(at_upper, -problem.upper[binary], problem.lower[binary])
    signs = np.where(at_upper, 1.0, -1.0)
    return Affine.matrix(signs, problem.graph.variables[binary], 1 + ends.sum(axis=1))


def is_binary(problem: Problem) -> Mask:
    """By variable, whether it is an integer with exactly two values."""
    return problem.integer & (problem.upper - problem.lower == 1)


def _require_sets(problem: Problem, backend: Backend | None) -> None:
    """Raise `ModelError` if SOS sets are left that binaries could not replace, and the subsolver
    has no such sets."""
    if len(problem.exclusions) and not getattr(backend, "takes_sets", False):
        name = problem.variable_names[problem.exclusions[0, 0]]
        raise ModelError(
            f"'{name}' is in an SOS set, and has no finite bounds. Give it bounds, or give a "
            "subsolver that has SOS sets, such as 'cbc' or 'scip_direct'."
        )
