"""The Suffixes that a solve fills, with the signs that Pyomo's other solvers use."""

from __future__ import annotations

import math
from collections.abc import Iterable

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import Suffix, active_import_suffix_generator
from pyomo.core.base.var import VarData

#: Variables or constraints, each with a number.
Pairs = list[tuple[ComponentData, float]]
DUAL = "dual"
SLACK = "slack"
REDUCED_COST = "rc"
LOWER_MULTIPLIER = "ipopt_zL_out"
UPPER_MULTIPLIER = "ipopt_zU_out"
OF_CONSTRAINTS = (DUAL, SLACK)
OF_VARIABLES = (REDUCED_COST, LOWER_MULTIPLIER, UPPER_MULTIPLIER)


def imported(model: BlockData) -> dict[str, Suffix]:
    """Return the model's active import Suffixes that this solver fills, by name."""
    suffixes = active_import_suffix_generator(model)
    return {name: suffix for name, suffix in suffixes if name in OF_CONSTRAINTS + OF_VARIABLES}


def slack(lower: float | None, body: float, upper: float | None) -> float:
    """Return `bound - body`. Of two bounds the farther counts, as with Gurobi and CPLEX."""
    gaps = [side - body for side in (lower, upper) if side is not None]
    return max(gaps, key=abs, default=math.inf) + 0.0


def of_bounds(reduced_costs: Iterable[tuple[VarData, float, float]]) -> dict[str, Pairs]:
    """Return the entries of the variables' Suffixes, from triples of a variable, its reduced cost
    and its objective's sense (1 or -1).

    The lower bound's multiplier is the reduced cost if `sense * cost > 0`, and the upper bound's if
    `sense * cost < 0`. Otherwise it is 0.
    """
    found: dict[str, Pairs] = {name: [] for name in OF_VARIABLES}
    for variable, cost, sense in reduced_costs:
        found[REDUCED_COST].append((variable, cost))
        if variable.has_lb():
            found[LOWER_MULTIPLIER].append((variable, cost if sense * cost > 0 else 0.0))
        if variable.has_ub():
            found[UPPER_MULTIPLIER].append((variable, cost if sense * cost < 0 else 0.0))
    return found
