"""What each of Pyomo's solver interfaces can take, and the options that we give it.

An interface is known by its class, so a name and an object get the same entry.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, TypeAlias

from pyomo.contrib.solver.common.base import SolverBase

from pyomo_adc.convex.program import LINEAR_KINDS, Kind

if TYPE_CHECKING:
    from pyomo.contrib.appsi.base import Solver as AppsiSolver
    from pyomo.opt.base.solvers import OptSolver

#: A solver of any `Generation`. A user's own class that only has `solve` counts as a legacy one.
PyomoSolver: TypeAlias = "OptSolver | AppsiSolver | SolverBase"

EVERYTHING = frozenset(Kind)
QUADRATIC = LINEAR_KINDS | {Kind.SQUARES}
CONIC = QUADRATIC | {Kind.NORM}


class Generation(Enum):
    """Pyomo's three families of interfaces. The last two also come in legacy wrappers."""

    LEGACY = "pyomo.opt"
    APPSI = "pyomo.contrib.appsi"
    MODERN = "pyomo.contrib.solver"


@dataclass(frozen=True)
class Traits:
    """What an interface takes, and its default options. The defaults describe a general nonlinear
    solver."""

    engine: str = ""
    kinds: frozenset[Kind] = EVERYTHING
    quadratic_cost: bool = True
    smooth_norms: bool = False  # a norm as a square root, and not as a quadratic cone
    needs_full_rank: bool = False  # it may fail on redundant equalities
    options: Mapping[str, object] = field(default_factory=dict)
    integers: bool = False
    special_sets: bool = False
    time_option: str = ""  # for the legacy interfaces that accept `timelimit` and ignore it


# These tolerances are tighter than the solvers' own, since a step's accuracy limits the answer's.
ACCURATE_IPOPT = {
    "tol": 1e-9,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
    "max_iter": 1000,
}
ACCURATE_GUROBI = {"BarQCPConvTol": 1e-9, "FeasibilityTol": 1e-9, "QCPDual": 1}
# HiGHS's QP solver can cycle, and has no limit of its own.
FINITE_HIGHS = {"qp_iteration_limit": 100_000, "output_flag": False}
UNKNOWN = Traits(smooth_norms=True, needs_full_rank=True)
ENGINES = {
    traits.engine: traits
    for traits in (
        Traits("baron", time_option="MaxTime"),
        Traits("cbc", LINEAR_KINDS, quadratic_cost=False),
        Traits("clp", LINEAR_KINDS, quadratic_cost=False),
        Traits("cplex", CONIC, time_option="timelimit"),
        Traits("cuopt", LINEAR_KINDS, quadratic_cost=False, time_option="time_limit"),
        Traits("glpk", LINEAR_KINDS, quadratic_cost=False),
        Traits("gurobi", CONIC, options=ACCURATE_GUROBI, time_option="TimeLimit"),
        Traits("highs", LINEAR_KINDS, options=FINITE_HIGHS),
        replace(UNKNOWN, engine="ipopt", options=ACCURATE_IPOPT, time_option="max_cpu_time"),
        # MOSEK wants each quadratic row convex as it is written, which a cone is not.
        Traits("mosek", QUADRATIC, time_option="dparam.optimizer_max_time"),
        Traits(
            "scip",
            options={
                "numerics/feastol": 1e-8,
                "heuristics/multistart/freq": -1,  # with huge bounds it ignores the time limit
                "display/verblevel": 0,  # its log is not captured
            },
        ),
        Traits("xpress", CONIC, time_option="timelimit"),
    )
}
#: The engines that take integers, each with its option for the relative gap where that is known.
GAP_OPTIONS = {
    **dict.fromkeys(("cplex", "cuopt", "mosek"), ""),
    "baron": "EpsR",
    "cbc": "ratioGap",
    "glpk": "mipgap",
    "gurobi": "MIPGap",
    "highs": "mip_rel_gap",
    "scip": "limits/gap",
    "xpress": "miprelstop",
}
WITH_SETS = ("cbc", "cplex", "gurobi", "scip", "xpress")  # these take SOS constraints
GLOBAL = ("baron", "scip")  # for nonconvex models
ENGINES |= {
    name: replace(ENGINES[name], integers=True, special_sets=name in WITH_SETS)
    for name in GAP_OPTIONS
}
#: Interfaces that pass on less than their engines could take.
LINEAR_INTERFACES = {
    "pyomo.contrib.appsi.solvers.highs.Highs",
    "pyomo.contrib.solver.solvers.gurobi.gurobi_direct.GurobiDirect",
}
INTERFACES_WITHOUT_SETS = LINEAR_INTERFACES | {
    "pyomo.contrib.appsi.solvers.cbc.Cbc",
    "pyomo.contrib.appsi.solvers.cplex.Cplex",
    "pyomo.contrib.solver.solvers.gurobi.gurobi_direct_minlp.GurobiDirectMINLP",
}


def generation_of(solver: PyomoSolver) -> Generation:
    """Return the family of a solver's interface. One in a legacy wrapper counts as what it
    wraps."""
    if isinstance(solver, SolverBase):
        return Generation.MODERN
    is_appsi = "pyomo.contrib.appsi.base.Solver" in lineage(solver)
    return Generation.APPSI if is_appsi else Generation.LEGACY


def lineage(solver: PyomoSolver) -> list[str]:
    """Return the full names of the solver's class and its bases, by which it is known with no
    import."""
    return [f"{kind.__module__}.{kind.__name__}" for kind in type(solver).__mro__]


def is_ampl_driver(solver: PyomoSolver) -> bool:
    """Whether it is the generic AMPL interface, which Pyomo uses for any program that it does not
    know."""
    return "pyomo.solvers.plugins.solvers.ASL.ASL" in lineage(solver)


def traits_of(solver: PyomoSolver) -> Traits:
    """Return the solver's entry in the table or, if it has none, what the solver itself
    declares."""
    classes = lineage(solver)
    if is_ampl_driver(solver):
        # An AMPL driver spells its options in its own way, except Ipopt's.
        traits = _engine_named(_program(solver)) or UNKNOWN
        return traits if traits.engine == "ipopt" else replace(traits, options={}, time_option="")
    modules = [name.partition(".solvers.")[2] for name in classes if name.startswith("pyomo.")]
    known = _engine_named(" ".join(modules)) or _engine_named(str(getattr(solver, "name", "")))
    traits = known or _as_declared(solver)
    if INTERFACES_WITHOUT_SETS.intersection(classes):
        traits = replace(traits, special_sets=False)
    if LINEAR_INTERFACES.intersection(classes):
        return replace(traits, kinds=LINEAR_KINDS, quadratic_cost=False)
    return traits


def default_options(
    solver: PyomoSolver, traits: Traits, given: Mapping[str, object]
) -> dict[str, object]:
    """Return our options for the solver, less those that are `given` under any spelling."""
    options = dict(traits.options)
    if traits.engine == "ipopt":
        options |= _against_ipopt_opt(generation_of(solver), given)
    taken = {plain_name(name) for name in given}
    return {name: value for name, value in options.items() if plain_name(name) not in taken}


def plain_name(option: str) -> str:
    """Return an option's name in one spelling. Gurobi and Xpress ignore case, and `OF_` only sends
    an option to Ipopt by file."""
    return str(option).removeprefix("OF_").lower()


def _against_ipopt_opt(generation: Generation, given: Mapping[str, object]) -> dict[str, str]:
    """Return options that name another options file, so that Ipopt ignores an `ipopt.opt` in the
    working folder."""
    if generation is Generation.MODERN:
        return {"sb": "yes"}  # no command-line option, so the interface writes a file for it
    writes_a_file = generation is Generation.APPSI or any(name.startswith("OF_") for name in given)
    return {} if writes_a_file else {"option_file_name": os.devnull}


def _program(solver: PyomoSolver) -> str:
    """Return the name of the program behind the generic AMPL interface, without its folder."""
    return PureWindowsPath(str(solver.options.get("solver") or solver.executable() or "")).stem


def _engine_named(text: str) -> Traits | None:
    """Return the first engine with whose name a word of `text` begins, or None."""
    for word in re.findall(r"[a-z]+", text.lower()):
        for engine, traits in ENGINES.items():
            if word.startswith(engine):
                return traits
    return None


def _as_declared(solver: PyomoSolver) -> Traits:
    """Return the traits that a solver declares by `has_capability`. One that declares none is taken
    for a nonlinear solver."""
    has = getattr(solver, "has_capability", None)
    if has is None or not has("linear"):
        return UNKNOWN
    traits = Traits(kinds=LINEAR_KINDS, quadratic_cost=bool(has("quadratic_objective")))
    traits = UNKNOWN if has("quadratic_constraint") else traits
    return replace(traits, integers=bool(has("integer")), special_sets=bool(has("sos1")))
