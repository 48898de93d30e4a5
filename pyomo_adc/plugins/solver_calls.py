"""One call of a Pyomo solver of any generation, which leaves its settings as they were.

Options rank from ours, through those on the solver object, up to `subsolver_options`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.contrib.solver.common.base import LegacySolverWrapper

from pyomo_adc.convex.highs_threads import ANY_SIZE, scheduler
from pyomo_adc.plugins.solver_table import (
    Generation,
    Traits,
    default_options,
    generation_of,
    lineage,
    plain_name,
)

#: The termination conditions, of all generations, that promise an optimum.
SOLVED = {"optimal", "locallyOptimal", "globallyOptimal", "convergenceCriteriaSatisfied"}
STOPPED = {"maxTimeLimit", "maxIterations", "iterationLimit", "maxEvaluations"}
STDERR = 2  # its file descriptor
SHORTEST_LIMIT = 0.01  # seconds; some solvers take 0 for no limit, and others refuse it


class Answer(NamedTuple):
    """The termination condition's name, and the duals by constraint if there are any.

    A mixed-integer solver that was stopped with a point gives the condition "feasible".
    """

    condition: str
    duals: Any = None
    bound: float | None = None  # on the objective, which is minimised


class Caller:
    """Solves `model` again and again, and loads each optimum into it."""

    def __init__(self, solver: Any, traits: Traits, model: Any, options: Mapping[str, Any]) -> None:
        self._solver = solver
        self._traits = traits
        self._model = model
        self._generation = generation_of(solver)
        self._is_wrapped = isinstance(solver, LegacySolverWrapper) or (
            "pyomo.contrib.appsi.base.LegacySolverInterface" in lineage(solver)
        )
        given = self._own_options() | dict(options)
        self._options = default_options(solver, traits, given) | given
        self._asks_for_duals = True
        self._has_given_duals = False
        self._has_integers = False
        self._highs_seconds = 0.0

    def __call__(self, seconds: float, has_integers: bool = False) -> Answer:
        self._has_integers = has_integers
        seconds = max(seconds, SHORTEST_LIMIT)
        if self._generation is Generation.LEGACY:
            return self._call_legacy(self._with_time_option(seconds), seconds)
        call = self._call_appsi if self._generation is Generation.APPSI else self._call_modern
        if self._solver.config.time_limit is not None:
            seconds = min(seconds, self._solver.config.time_limit)
        if self._traits.engine == "scip":
            with _without_pipes():
                return call(dict(self._options), seconds)
        if self._traits.engine != "highs":
            return call(dict(self._options), seconds)
        wanted = self._options.get("threads") or getattr(self._solver.config, "threads", None)
        with scheduler(int(wanted or ANY_SIZE)) as threads:
            answer = call(self._options | {"threads": threads}, seconds + self._highs_seconds)
        # HiGHS holds its limit against all the time that it has spent on this model.
        highs = getattr(self._solver, "_solver_model", None)
        self._highs_seconds = 0.0 if highs is None else highs.getRunTime()
        return answer

    def _own_options(self) -> dict[str, Any]:
        if self._generation is Generation.MODERN:
            return dict(self._solver.config.solver_options.value())
        if self._generation is Generation.APPSI:
            return dict(self._appsi_options())
        return dict(getattr(self._solver, "options", None) or {})

    def _appsi_options(self) -> dict[str, Any]:
        """The solver's own dict, which each APPSI interface names after its engine."""
        names = [name for name in dir(type(self._solver)) if name.endswith("_options")]
        public = [name for name in names if not name.startswith(("_", "set_"))]
        return getattr(self._solver, public[0]) if public else {}

    def _with_time_option(self, seconds: float) -> dict[str, Any]:
        options = dict(self._options)
        ours = self._traits.time_option
        if ours and math.isfinite(seconds):
            name = next((name for name in options if plain_name(name) == plain_name(ours)), ours)
            options[name] = min(seconds, float(options.get(name, math.inf)))
        return options

    def _call_modern(self, options: dict[str, Any], seconds: float) -> Answer:
        config = self._solver.config(preserve_implicit=True)
        config.load_solutions = False
        config.raise_exception_on_nonoptimal_result = False
        config.solver_options.set_value(options)
        config.time_limit = seconds if math.isfinite(seconds) else None
        if "writer_config" in config and "linear_presolve" in config.writer_config:
            # The rows that the NL writer's presolve removes come back with duals of zero.
            config.writer_config.linear_presolve = False
        with _configured(self._solver, config):
            if not self._is_wrapped:
                return _loaded(self._solver.solve(self._model), self._has_integers)
            if getattr(self._solver.solve, "__func__", None) is LegacySolverWrapper.solve:
                # The wrapper gives duals only through a Suffix, about which some interfaces warn.
                unwrapped: Any = super(LegacySolverWrapper, self._solver)
                return _loaded(unwrapped.solve(self._model), self._has_integers)
            return self._solve_by_legacy_rules({"options": options, "tee": config.tee})

    def _call_appsi(self, options: dict[str, Any], seconds: float) -> Answer:
        config = self._solver.config()
        config.load_solution = False
        config.time_limit = seconds if math.isfinite(seconds) else None
        own = self._appsi_options()
        before = dict(own)
        own.update(options)
        try:
            with _configured(self._solver, config):
                if self._is_wrapped:
                    keywords = {"timelimit": config.time_limit, "tee": config.stream_solver}
                    return self._solve_by_legacy_rules(keywords)
                return _loaded(self._solver.solve(self._model), self._has_integers)
        finally:
            own.clear()
            own.update(before)

    def _call_legacy(self, options: dict[str, Any], seconds: float) -> Answer:
        if "pyomo.solvers.plugins.solvers.GAMS._GAMSSolver" in lineage(self._solver):
            return self._solve_by_legacy_rules(_gams_keywords(options, seconds))
        keywords: dict[str, Any] = {"options": options} if options else {}
        if math.isfinite(seconds):
            keywords["timelimit"] = math.ceil(seconds)  # GLPK takes only whole seconds
        if hasattr(self._solver, "has_instance"):  # a legacy persistent interface must be told
            self._solver.set_instance(self._model)
        return self._solve_by_legacy_rules(keywords)

    def _solve_by_legacy_rules(self, keywords: dict[str, Any]) -> Answer:
        """An interface that has no duals may raise when asked, and is then asked without."""
        if self._has_integers or not self._asks_for_duals:
            return self._solve_and_load(keywords, with_duals=False)
        try:
            answer = self._solve_and_load(keywords, with_duals=True)
        except Exception:
            answer = self._solve_and_load(keywords, with_duals=False)
            self._asks_for_duals = self._has_given_duals or answer.condition not in SOLVED
        self._has_given_duals |= bool(answer.duals)
        return answer

    def _solve_and_load(self, keywords: dict[str, Any], with_duals: bool) -> Answer:
        model = self._model
        model.del_component("dual")
        if with_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        results = self._solver.solve(model, load_solutions=False, **keywords)
        condition = results.solver.termination_condition.name
        if self._has_integers and condition in STOPPED and _holds_a_point(results):
            condition = "feasible"
        if condition in SOLVED or condition == "feasible":
            results.solver.status = pyo.SolverStatus.ok  # or loading would log a warning
            model.solutions.load_from(results)
        has_bound = condition in SOLVED | STOPPED | {"feasible"}
        return Answer(
            condition, model.component("dual"), results.problem.lower_bound if has_bound else None
        )


@contextmanager
def _configured(solver: Any, config: Any) -> Iterator[None]:
    """Lend the solver another `config`. A legacy wrapper writes each call's keywords into it."""
    attributes = vars(solver)  # the wrapper would turn an assignment into an update
    lent = {"config" if "config" in attributes else "_config": config}
    if isinstance(solver, LegacySolverWrapper):
        lent["options"] = config.solver_options  # its second name for the same settings
    before = {name: attributes[name] for name in lent}
    attributes.update(lent)
    try:
        yield
    finally:
        attributes.update(before)


@contextmanager
def _without_pipes() -> Iterator[None]:
    """Pyomo's thread cannot drain a pipe while SCIP holds the GIL, so a flood of warnings from its
    LP solver would block it for ever. They are dropped instead."""
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(STDERR, synchronize=False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


def _gams_keywords(options: dict[str, Any], seconds: float) -> dict[str, Any]:
    """GAMS's interface takes its options as keywords, and has no `timelimit`."""
    limit = [f"option reslim={math.ceil(seconds)};"] if math.isfinite(seconds) else []
    return options | {"add_options": [*limit, *(options.get("add_options") or ())]}


def _holds_a_point(results: Any) -> bool:
    upper = results.problem.upper_bound
    return len(results.solution) > 0 and upper is not None and math.isfinite(upper)


def _loaded(results: Any, has_integers: bool) -> Answer:
    condition = results.termination_condition.name
    if has_integers:
        is_modern = hasattr(results, "incumbent_objective")
        reached = results.incumbent_objective if is_modern else results.best_feasible_objective
        bound = results.objective_bound if is_modern else results.best_objective_bound
        if reached is None or condition not in SOLVED | STOPPED:
            return Answer(condition, None, bound if condition in STOPPED else None)
        results.solution_loader.load_vars()
        return Answer(condition if condition in SOLVED else "feasible", None, bound)
    if condition not in SOLVED:
        return Answer(condition)
    results.solution_loader.load_vars()
    try:
        return Answer(condition, results.solution_loader.get_duals())
    except Exception:  # each interface has its own way to say that it has none
        return Answer(condition)
