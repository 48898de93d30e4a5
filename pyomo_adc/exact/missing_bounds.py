"""Why an exact model has SOS sets: the terms with no big-M, and the bounds that they lack."""

from __future__ import annotations

import numpy as np

from pyomo_adc.exact.translation import Translation
from pyomo_adc.graph.statement import Statement

SHOWN = 3  # names in one sentence


def missing_bounds(translation: Translation, statement: Statement, own: set[int]) -> list[str]:
    """A sentence on the terms that needed SOS sets, if any did. `own` are the slots of the user's
    variables."""
    formulation = translation.formulation
    switches = [
        each.released.take(np.flatnonzero(np.isinf(each.most))).columns
        for each in formulation.implications
    ]
    slots = {translation.owner(column) for each in switches for column in each.tolist()}
    if not slots:
        return []
    terms = [statement.builder.nodes[slot].name for slot in sorted(slots)]
    is_open = dict(zip(statement.variables, np.isinf(formulation.ends).sum(axis=1), strict=False))
    read = sorted(statement.builder.ancestors(slots) & own)
    unbounded = [statement.variables[slot].name for slot in read if is_open[slot]]
    advice = "Solve it with SCIP, CBC, Gurobi, CPLEX or Xpress"
    advice += f", or give bounds to {_listed(unbounded)}." if unbounded else "."
    return [
        f"No big-M could be proved for {_listed(terms)}, so the exact model has SOS sets, which "
        f"HiGHS does not take. {advice}"
    ]


def _listed(components: list[object]) -> str:
    names = [f"'{name}'" for name in dict.fromkeys(map(str, components))]
    more = f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else ""
    return ", ".join(names[:SHOWN]) + more
