"""`SolverFactory('prox_adc')`, in both of Pyomo's factories."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.opt import SolverResults

from pyomo_adc.plugins import suffixes
from pyomo_adc.plugins.driver import run
from pyomo_adc.plugins.legacy_results import NAME, SUCCESSES, attach, legacy_results, remember
from pyomo_adc.plugins.options import OPTIONS, checked, lists_options
from pyomo_adc.plugins.results import Record, Solution

VERSION_PARTS = 3  # major, minor and patch; a suffix such as "dev0" is no integer
#: The newer interface's names of termination conditions, where they differ from the statuses.
MODERN_CONDITIONS = {
    **dict.fromkeys(SUCCESSES, "convergenceCriteriaSatisfied"),
    "maxIterations": "iterationLimit",
    "userInterrupt": "interrupted",
    "noSolution": "locallyInfeasible",
    "infeasible": "provenInfeasible",
    "solverFailure": "error",
}


def _version() -> tuple[int, ...]:
    return tuple(int(part) for part in metadata.version("pyomo-adc").split(".")[:VERSION_PARTS])


def _merged(keywords: dict[str, Any]) -> dict[str, Any]:
    """Merge and check the options given as keywords and in those keywords that hold several. A
    plain keyword wins."""
    found: dict[str, object] = {}
    for name in ("options_string", "solver_options", "options"):
        found |= checked(keywords.pop(name, None) or {})
    return found | checked(keywords)


class LegacyProxADC:
    """The solver ``pyo.SolverFactory("prox_adc")``, which ``import pyomo_adc`` registers.

    It solves models that hold this package's terms, as well as ordinary nonlinear and
    mixed-integer ones, by a sequence of convex subproblems. It starts from the variables' current
    values. Its answer is local unless it ends ``optimal``. The option ``gap`` asks for a proof.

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

    def __init__(self, **options: object) -> None:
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
        results = legacy_results(model, record)
        if solution is not None and given.get("load_solutions", True):
            solution.load(model)
            remember(model, record, solution)
        elif solution is not None:
            attach(results, record, solution)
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


class Loader(SolutionLoader):
    """The `solution_loader` of the newer interface's results, which holds one solution."""

    def __init__(self, model: BlockData, solution: Solution) -> None:
        self._pyomo_model = model
        self._solution = solution

    def get_number_of_solutions(self) -> int:
        return 1

    def load_solution(self) -> None:
        self._solution.load(self._pyomo_model)

    def get_vars(self, vars_to_load: Iterable[VarData] | None = None) -> ComponentMap:
        return _chosen(self._solution.values, vars_to_load)

    def get_duals(self, cons_to_load: Iterable[ConstraintData] | None = None) -> ComponentMap:
        return _chosen(self._solution.entries.get(suffixes.DUAL, []), cons_to_load)

    def get_reduced_costs(self, vars_to_load: Iterable[VarData] | None = None) -> ComponentMap:
        return _chosen(self._solution.entries.get(suffixes.REDUCED_COST, []), vars_to_load)

    def load_import_suffixes(self) -> None:
        self._solution.load_suffixes(self._pyomo_model)


def _chosen(pairs: suffixes.Pairs, wanted: Iterable[ComponentData] | None) -> ComponentMap:
    """Return the numbers of the `wanted` components that have one, or of all if `wanted` is
    None."""
    found = pyo.ComponentMap(pairs)
    if wanted is None:
        return found
    return pyo.ComponentMap((key, found[key]) for key in wanted if key in found)


def _modern_results(model: BlockData, record: Record, solution: Solution | None) -> modern.Results:
    """Return the newer interface's results, with the record as their attribute `adc`."""
    results = modern.Results()
    results.declare("adc", ConfigValue()).set_value(record)
    results.extra_info.adc = record
    results.timing_info.wall_time = record.seconds
    results.solver_name = NAME
    results.solver_version = _version()
    condition = MODERN_CONDITIONS.get(record.status, record.status)
    results.termination_condition = modern.TerminationCondition[condition]
    results.incumbent_objective = record.objective
    results.objective_bound = record.bound
    if solution is None:
        results.solution_status = modern.SolutionStatus.noSolution
        results.solution_loader = NoSolutionSolutionLoader(model, record.message)
    else:
        results.solution_status = modern.SolutionStatus.feasible
        results.solution_loader = Loader(model, solution)
    if record.status in SUCCESSES:
        results.solution_status = modern.SolutionStatus.optimal
    return results


def _config() -> SolverConfig:
    """Return the interface's standard settings, with a place for each of this solver's options."""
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

    def __init__(self, **options: object) -> None:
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
        given = self._options | self._split(options, config)
        stored = {name: config[name] for name in OPTIONS}
        stored["tee"] = bool(config.tee)
        given = checked(stored) | checked(config.solver_options.value()) | given
        began = datetime.datetime.now(datetime.timezone.utc)
        record, solution = run(model, given, with_duals=True)
        results = _modern_results(model, record, solution)
        results.timing_info.start_timestamp = began
        if config.raise_exception_on_nonoptimal_result and record.status not in SUCCESSES:
            raise NoOptimalSolutionError
        if given["load_solutions"]:
            if solution is None:
                raise NoFeasibleSolutionError
            solution.load(model)
        return results

    @staticmethod
    def _split(options: dict[str, object], config: SolverConfig) -> dict[str, Any]:
        """Move into `config` the options that it has a place for, and return the others,
        checked."""
        for name in list(options):
            if name in config and name not in ("executor", "subsolver"):
                config[name] = options.pop(name)
        return _merged(options)


SolverFactory.register(NAME, doc="Proximal method for approachable DC problems")(
    ProxADC, LegacyProxADC
)
