"""`SolverFactory('prox_adc')`, in both of Pyomo's factories."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution as LegacySolution

from pyomo_adc.plugins import suffixes
from pyomo_adc.plugins.driver import run
from pyomo_adc.plugins.options import OPTIONS, checked, lists_options
from pyomo_adc.plugins.results import Record, Solution

NAME = "prox_adc"
SUCCESSES = {"optimal": SolutionStatus.optimal, "locallyOptimal": SolutionStatus.locallyOptimal}
MODERN_CONDITIONS = {
    **dict.fromkeys(SUCCESSES, "convergenceCriteriaSatisfied"),
    "maxIterations": "iterationLimit",
    "userInterrupt": "interrupted",
    "noSolution": "locallyInfeasible",
    "infeasible": "provenInfeasible",
    "solverFailure": "error",
}


def _version() -> tuple[int, ...]:
    return tuple(int(part) for part in metadata.version("pyomo-adc").split(".")[:3])


def _merged(keywords: dict[str, Any]) -> dict[str, Any]:
    """Options given as keywords, beside those in one of the keywords that hold several."""
    found: dict[str, Any] = {}
    for name in ("options_string", "solver_options", "options"):
        found |= checked(keywords.pop(name, None) or {})
    return found | checked(keywords)


class LegacyProxADC:
    """The solver ``pyo.SolverFactory("prox_adc")``, which ``import pyomo_adc`` registers.

    It solves models that hold this package's terms, as well as ordinary nonlinear and
    mixed-integer ones, by a sequence of convex subproblems. It starts from the variables' current
    values. Its answer is local, unless the model is convex or the option ``gap`` is given.

    Args:
        **options: Options for every solve. See ``solve`` for the list.

    Attributes:
        options: Those options, which can be changed, as in ``solver.options["starts"] = 5``.
            The solver keeps nothing else between solves.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> shortages = [demand - m.stock for demand in range(10, 101, 10)]
        >>> m.short = adc.ValueAtRisk(loss=shortages, level=0.8)
        >>> m.served = pyo.Constraint(expr=m.short.expr <= 0)
        >>> m.cost = pyo.Objective(expr=2 * m.stock)
        >>> results = pyo.SolverFactory("prox_adc").solve(m, time_limit=60)
        >>> pyo.check_optimal_termination(results)
        True
        >>> round(m.stock.value)
        80
    """

    name = NAME

    def __init__(self, **options: Any) -> None:
        options.pop("name", None)
        self.options = Bunch(**_merged(options))

    @lists_options
    def solve(self, model: BlockData, **options: object) -> SolverResults:
        """Solve a model, and load the best feasible point found into its variables.

        The import Suffixes ``dual``, ``slack``, ``rc``, ``ipopt_zL_out`` and ``ipopt_zU_out`` are
        filled if the model has them. If no feasible point is found, or the objective is unbounded,
        the model is unchanged and nothing is raised, so check the status. With
        ``load_solutions=False``, load later by ``model.solutions.load_from(results)``.

        Args:
            model: A concrete model or a block, with at most one active objective.
            **options: The options below, as keywords or in a dict ``options={...}``. They hold for
                this call alone. Keywords about files, such as ``keepfiles``, are ignored.

        Keyword Args:
            {options}

        Returns:
            Pyomo's usual results. Their ``solver.termination_condition`` is ``locallyOptimal`` or
            ``optimal`` on a success. ``results.adc`` has the objective, the violation, the bound,
            notes and the history; see ``help(results.adc)``, which also lists the statuses.

        Raises:
            ModelError: If the model holds something that cannot be read, or the subsolver is not
                available or cannot take the model. The message names the cause and a fix.
            ValueError: If an option is unknown, or its value is not allowed.
        """
        given = checked(self.options) | _merged(options)
        record, solution = run(model, given)
        results = _legacy_results(model, record)
        if solution is not None and given.get("load_solutions", True):
            solution.load(model)
            _remember(model, record, solution)
        elif solution is not None:
            _attach(results, record, solution)
        return results

    def set_options(self, options: Mapping[str, object] | str) -> None:
        """Set options for every later solve, from a dict or from text such as ``"starts=5
        seed=1"``."""
        self.options.update(checked(options))

    def available(self, exception_flag: bool = True) -> bool:
        """Return ``True``, since the solver runs within Python."""
        return True

    def license_is_valid(self) -> bool:
        """Return ``True``, since no licence is needed."""
        return True

    def warm_start_capable(self) -> bool:
        """Return ``True``, since every solve starts from the variables' current values."""
        return True

    def version(self) -> tuple[int, ...]:
        """Return the version of ``pyomo_adc``, as a tuple of three integers."""
        return _version()

    def config_block(self, init: bool = False) -> ConfigDict:
        """Return the settings that the command ``pyomo solve`` asks every solver for."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def __enter__(self) -> LegacyProxADC:
        return self

    def __exit__(self, *raised: object) -> None:
        pass


def _legacy_results(model: Any, record: Record) -> SolverResults:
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
        reached, bound = ["upper_bound", "lower_bound"][:: int(objective.sense)]
        for side, value in ((reached, record.objective), (bound, record.bound)):
            if value is not None:
                setattr(results.problem, side, value)
    size = record._size
    results.problem.number_of_objectives = size.objectives
    results.problem.number_of_constraints = size.constraints
    results.problem.number_of_variables = size.variables
    results.problem.number_of_binary_variables = size.binaries
    results.problem.number_of_integer_variables = size.integers
    results.problem.number_of_continuous_variables = size.variables - size.integers
    # Past the container's own `__setattr__`, so that `write` leaves the history out.
    results.__dict__["adc"] = record
    return results


def _entries(solution: Solution) -> dict[str, dict[int, tuple[Any, dict[str, float]]]]:
    """By section and `id`: each component, with its numbers under the keys of Pyomo's results."""
    found: dict[str, Any] = {"variable": {}, "constraint": {}}
    for name, pairs in {"value": solution.values, **solution.entries}.items():
        section = found["constraint" if name in suffixes.OF_CONSTRAINTS else "variable"]
        key = name[0].upper() + name[1:]
        for component, number in pairs:
            section.setdefault(id(component), (component, {}))[1][key] = number
    return found


def _remember(model: Any, record: Record, solution: Solution) -> None:
    """`model.solutions.store_to`, and so `--save-results`, write only what is listed there."""
    if hasattr(model, "solutions"):
        kept = ModelSolution()
        kept._metadata["status"] = SUCCESSES.get(record.status, SolutionStatus.feasible)
        kept._entry.update(_entries(solution))
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(kept)


def _attach(results: SolverResults, record: Record, solution: Solution) -> None:
    """For `model.solutions.load_from`."""
    kept = LegacySolution()
    symbols = SymbolMap()
    kept.status = SUCCESSES.get(record.status, SolutionStatus.feasible)
    for section, entries in _entries(solution).items():
        for component, entry in entries.values():
            getattr(kept, section)[symbols.getSymbol(component, str)] = entry
    results.solution.insert(kept)
    results._smap = symbols


class Loader(SolutionLoader):
    def __init__(self, model: Any, solution: Solution) -> None:
        self._pyomo_model = model
        self._solution = solution

    def get_number_of_solutions(self) -> int:
        return 1

    def load_solution(self) -> None:
        self._solution.load(self._pyomo_model)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        return _chosen(self._solution.values, vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        return _chosen(self._solution.entries.get(suffixes.DUAL, []), cons_to_load)

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return _chosen(self._solution.entries.get(suffixes.REDUCED_COST, []), vars_to_load)

    def load_import_suffixes(self) -> None:
        self._solution.load_suffixes(self._pyomo_model)


def _chosen(pairs: list[tuple[Any, float]], wanted: Any) -> Any:
    found = pyo.ComponentMap(pairs)
    return (
        found if wanted is None else pyo.ComponentMap((k, found[k]) for k in wanted if k in found)
    )


def _config() -> SolverConfig:
    config = SolverConfig()
    for name in OPTIONS:
        if name not in config:
            config.declare(name, ConfigValue(description=OPTIONS[name].description))
    return config


class ProxADC(SolverBase):
    """The solver ``prox_adc`` in the newer interface, ``pyomo.contrib.solver``.

    It runs the same method, with the same options, as ``pyo.SolverFactory("prox_adc")``.

    Args:
        **options: Options for every solve. See ``solve`` for the list. They can also be set on
            ``solver.config``.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 1), initialize=0.4)
        >>> m.risk = adc.ValueAtRisk(loss=[m.x, 1 - m.x, 0, 0], level=0.75)
        >>> m.cost = pyo.Objective(expr=m.risk.expr)
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> results = SolverFactory("prox_adc").solve(m, starts=2)
        >>> abs(results.incumbent_objective) < 1e-6
        True
    """

    CONFIG = _config()

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", NAME))
        self._options = self._split(options, self.config)

    def available(self) -> Availability:
        """Return ``Availability.FullLicense``, since the solver runs within Python."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the version of ``pyomo_adc``, as a tuple of three integers."""
        return _version()

    @lists_options
    def solve(self, model: BlockData, **options: object) -> modern.Results:
        """Solve a model, and load the best feasible point found into its variables.

        Args:
            model: A concrete model or a block, with at most one active objective.
            **options: The options below, and ``raise_exception_on_nonoptimal_result``. They hold
                for this call alone.

        Keyword Args:
            {options}

        Returns:
            The interface's usual results, with the record ``results.adc``. A local and a global
            optimum are both ``convergenceCriteriaSatisfied``; ``adc.status`` tells them apart.

        Raises:
            ModelError: If the model holds something that cannot be read, or the subsolver is not
                available or cannot take the model.
            ValueError: If an option is unknown, or its value is not allowed.
            NoOptimalSolutionError: If the run is no success, unless
                ``raise_exception_on_nonoptimal_result`` is false.
            NoFeasibleSolutionError: If ``load_solutions`` is true and there is no point to load.
        """
        config = self.config()
        results = modern.Results()
        given = self._options | self._split(options, config)
        # A solver that an earlier release pickled has no place for the later options.
        stored = {name: config[name] for name in OPTIONS if name in config}
        stored["tee"] = bool(config.tee)
        given = checked(stored) | checked(config.solver_options.value()) | given
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.timezone.utc)
        record, solution = run(model, given, with_duals=True)
        results.declare("adc", ConfigValue()).set_value(record)
        results.extra_info.adc = record
        results.timing_info.wall_time = record.seconds
        results.solver_name = NAME
        results.solver_version = _version()
        condition = MODERN_CONDITIONS.get(record.status, record.status)
        results.termination_condition = modern.TerminationCondition[condition]
        results.incumbent_objective = record.objective
        results.objective_bound = record.bound
        quality = (
            "optimal" if record.status in SUCCESSES else "feasible" if solution else "noSolution"
        )
        results.solution_status = modern.SolutionStatus[quality]
        results.solution_loader = (
            Loader(model, solution) if solution else NoSolutionSolutionLoader(model, record.message)
        )
        if config.raise_exception_on_nonoptimal_result and quality != "optimal":
            raise NoOptimalSolutionError
        if given["load_solutions"]:
            if solution is None:
                raise NoFeasibleSolutionError
            solution.load(model)
        return results

    @staticmethod
    def _split(options: dict[str, Any], config: Any) -> dict[str, Any]:
        """Put into `config` what it has a place for. Returns the other options, checked."""
        for name in [
            name for name in options if name in config and name not in ("executor", "subsolver")
        ]:
            config[name] = options.pop(name)
        return _merged(options)


SolverFactory.register(NAME, doc="Proximal method for approachable DC problems")(
    ProxADC, LegacyProxADC
)
