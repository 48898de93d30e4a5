"""One call of a Pyomo solver of any generation, which leaves its settings as they were.

`subsolver_options` override the options on the solver object, and those override our defaults.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.opt import SolverResults

from pyomo_adc.convex.highs_threads import ANY_SIZE, scheduler
from pyomo_adc.signals import watching_handlers
from pyomo_adc.subsolvers.solver_table import (
    Generation,
    PyomoSolver,
    Traits,
    default_options,
    generation_of,
    lineage,
    plain_name,
)

#: The termination conditions, of all generations, that promise an optimum.
SOLVED = {"optimal", "locallyOptimal", "globallyOptimal", "convergenceCriteriaSatisfied"}
#: Those that say that the solver caught Ctrl-C, and those that say that it stopped early.
INTERRUPTED = {"interrupted", "userInterrupt"}
STOPPED = {"maxTimeLimit", "maxIterations", "iterationLimit", "maxEvaluations"} | INTERRUPTED
STDERR = 2  # its file descriptor
SHORTEST_LIMIT = 0.01  # seconds; some solvers take 0 for no limit, and others refuse it
#: Pyomo's capture of output and its temporary files belong to the whole process. Calls that
#: overlapped would put back each other's streams, and leave standard error closed.
ONE_AT_A_TIME = threading.RLock()


class Answer(NamedTuple):
    """The termination condition's name, and the duals by constraint if there are any.

    A mixed-integer solver that was stopped with a point gives the condition "feasible".
    """

    condition: str
    duals: Mapping[ConstraintData, float] | None = None
    bound: float | None = None  # on the objective, which is minimised


class Caller:
    """Solves `model` again and again, and loads each optimum into it."""

    def __init__(
        self, solver: PyomoSolver, traits: Traits, model: BlockData, options: Mapping[str, object]
    ) -> None:
        self._solver = solver
        self._traits = traits
        self._model = model
        self._generation = generation_of(solver)
        self._is_wrapped = isinstance(solver, LegacySolverWrapper) or (
            "pyomo.contrib.appsi.base.LegacySolverInterface" in lineage(solver)
        )
        given = self._own_options() | dict(options)
        self._options: dict[str, Any] = default_options(solver, traits, given) | given
        self._asks_for_duals = True
        self._has_given_duals = False
        self._has_integers = False
        self._highs_seconds = 0.0
        self.was_interrupted = False  # whether the solver caught Ctrl-C in the last call

    def __call__(self, seconds: float, has_integers: bool = False) -> Answer:
        """Solve the model within `seconds`. With `has_integers`, ask for a bound and not for
        duals."""
        self._has_integers = has_integers
        deadline = time.monotonic() + seconds
        if not ONE_AT_A_TIME.acquire(timeout=min(max(seconds, 0.0), threading.TIMEOUT_MAX)):
            return Answer("maxTimeLimit")
        try:
            with watching_handlers(passes_on=True) as raised:
                answer = self._call(max(deadline - time.monotonic(), SHORTEST_LIMIT))
        finally:
            ONE_AT_A_TIME.release()
        self.was_interrupted = answer.condition in INTERRUPTED or bool(raised)
        return answer

    def _call(self, seconds: float) -> Answer:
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
        spent = 0.0 if self._has_integers else self._highs_seconds
        with scheduler(int(wanted or ANY_SIZE)) as threads:
            answer = call(self._options | {"threads": threads}, seconds + spent)
        # For an LP, HiGHS holds its limit against all the time that it has spent on this model.
        highs = getattr(self._solver, "_solver_model", None)
        self._highs_seconds = 0.0 if highs is None else highs.getRunTime()
        return answer

    def _own_options(self) -> dict[str, Any]:
        """Return a copy of the options that the user set on the solver object."""
        if self._generation is Generation.MODERN:
            return dict(self._solver.config.solver_options.value())
        if self._generation is Generation.APPSI:
            return dict(self._appsi_options())
        return dict(getattr(self._solver, "options", None) or {})

    def _appsi_options(self) -> dict[str, object]:
        """Return the solver's own dict of options, which each APPSI interface names after its
        engine."""
        names = [name for name in dir(type(self._solver)) if name.endswith("_options")]
        public = [name for name in names if not name.startswith(("_", "set_"))]
        return getattr(self._solver, public[0]) if public else {}

    def _with_time_option(self, seconds: float) -> dict[str, Any]:
        """Return the options with the engine's own time limit, for an interface that ignores
        `timelimit`."""
        options = dict(self._options)
        ours = self._traits.time_option
        if ours and math.isfinite(seconds):
            name = next((name for name in options if plain_name(name) == plain_name(ours)), ours)
            options[name] = min(seconds, float(options.get(name, math.inf)))
        return options

    def _call_modern(self, options: dict[str, object], seconds: float) -> Answer:
        """Call a `pyomo.contrib.solver` interface, bare or in its legacy wrapper."""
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
                unwrapped: PyomoSolver = super(LegacySolverWrapper, self._solver)
                return _loaded(unwrapped.solve(self._model), self._has_integers)
            return self._solve_by_legacy_rules({"options": options, "tee": config.tee})

    def _call_appsi(self, options: dict[str, object], seconds: float) -> Answer:
        """Call an APPSI interface, bare or in its legacy wrapper, and restore its options."""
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

    def _call_legacy(self, options: dict[str, object], seconds: float) -> Answer:
        """Call a `pyomo.opt` interface."""
        if "pyomo.solvers.plugins.solvers.GAMS._GAMSSolver" in lineage(self._solver):
            return self._solve_by_legacy_rules(_gams_keywords(options, seconds))
        keywords: dict[str, object] = {"options": options} if options else {}
        if math.isfinite(seconds):
            keywords["timelimit"] = math.ceil(seconds)  # GLPK takes only whole seconds
        if hasattr(self._solver, "has_instance"):  # a legacy persistent interface must be told
            self._solver.set_instance(self._model)
        return self._solve_by_legacy_rules(keywords)

    def _solve_by_legacy_rules(self, keywords: Mapping[str, object]) -> Answer:
        """Solve with a `dual` Suffix and, if that raises, without one.

        An interface that has never given duals, and succeeds without the Suffix, is not asked for
        them again.
        """
        if self._has_integers or not self._asks_for_duals:
            return self._solve_and_load(keywords, with_duals=False)
        try:
            answer = self._solve_and_load(keywords, with_duals=True)
        except Exception:
            answer = self._solve_and_load(keywords, with_duals=False)
            self._asks_for_duals = self._has_given_duals or answer.condition not in SOLVED
        self._has_given_duals |= bool(answer.duals)
        return answer

    def _solve_and_load(self, keywords: Mapping[str, object], with_duals: bool) -> Answer:
        """Make one legacy call, and load its point if that is optimal or an integer incumbent."""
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
        bound = results.problem.lower_bound if has_bound else None
        return Answer(condition, model.component("dual"), bound)


@contextmanager
def _configured(solver: PyomoSolver, config: ConfigDict) -> Iterator[None]:
    """Give the solver another `config` meanwhile, since a legacy wrapper writes each call's
    keywords into it."""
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
    """Drop what is written to stderr meanwhile, in place of capturing it through a pipe.

    Pyomo's thread cannot drain a pipe while SCIP holds the GIL, so a flood of warnings from SCIP's
    LP solver would block it for ever.
    """
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(STDERR, synchronize=False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


def _gams_keywords(options: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Return the keywords for GAMS's interface. It takes options as keywords, and has no
    `timelimit`."""
    limit = [f"option reslim={math.ceil(seconds)};"] if math.isfinite(seconds) else []
    return options | {"add_options": [*limit, *(options.get("add_options") or ())]}


def _holds_a_point(results: SolverResults) -> bool:
    """Whether legacy results hold a solution with a finite objective."""
    upper = results.problem.upper_bound
    return len(results.solution) > 0 and upper is not None and math.isfinite(upper)


def _loaded(results: Results, has_integers: bool) -> Answer:
    """Load the point of APPSI's or the newer interface's results, if it is usable, and return their
    answer."""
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
