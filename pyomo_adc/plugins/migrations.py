"""What lets the pickles of earlier releases open: models, results and solvers.

Each migration brings a stored state up to date before the class sees it, so no other module knows
an earlier layout. A new attribute needs none if its class has a default. Pickles also refer to
classes and functions by their module and name, so one that moves needs an alias here.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

from pyomo.core.base.PyomoModel import ModelSolutions

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling import laws
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.modeling.law_algebra import Extreme
from pyomo_adc.modeling.linking import LINKED_BOUNDS
from pyomo_adc.plugins import suffixes
from pyomo_adc.plugins.interop.wrapping import Call, wrap
from pyomo_adc.plugins.results import Record, Solution
from pyomo_adc.plugins.solver import ProxADC
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc as TermNode
from pyomo_adc.subsolvers import rendering

State: TypeAlias = dict[str, Any]


def _restore(instance: object, state: State) -> None:
    """What `pickle` does for a class without `__setstate__`."""
    vars(instance).update(state)


def _migrate(owner: Any, updated: Callable[[Any], Any]) -> None:
    """Let a class be restored from `updated(state)`, which leaves a present-day state as it is."""
    restore = getattr(owner, "__setstate__", _restore)
    owner.__setstate__ = lambda self, state: restore(self, updated(state))


def _term_node(state: list[Any]) -> list[Any]:
    """The term and an empty tuple were stored in an order that Pyomo's version decided."""
    return state[::-1] if isinstance(state[0], tuple) else state


def _record(state: State) -> State:
    """A record lacked these lists."""
    return {"starts": [], "notes": [], "strategies": []} | state


def _solution(state: State) -> State:
    """A solution held the duals, and no other Suffix."""
    if "entries" in state:
        return state
    return {"values": state["values"], "entries": {suffixes.DUAL: state["duals"]}}


def _solver(state: State) -> State:
    """A solver's configuration had no place for the options that came later."""
    for name in ProxADC.CONFIG:
        if name not in state["config"]:
            state["config"].declare(name, ProxADC.CONFIG.get(name)())
    return state


def _orphaned_solutions(call: Call) -> None:
    """A term kept the `solutions` of a model that it had copied, and that model is gone."""
    solutions, state = call.argument(0), call.argument(1)
    if state["_instance"] is None:
        vars(solutions).update(state, _instance=lambda: None)
    else:
        call.proceed()


def _change_without_link(call: Call) -> AbstractContextManager[None]:
    """An inner problem did not record its link, which thus cannot be undone or made again."""
    block, changes = call.argument(0), call.argument(1)
    is_lost = block._linking is None and block.component(LINKED_BOUNDS) is not None
    if is_lost and ("rule" in changes) != ("link" in changes):
        raise ModelError(
            f"'{block.name}' was saved without its link. Give `rule` and `link` together."
        )
    return call.proceed()


vars(laws)["Extreme"] = Extreme
sys.modules["pyomo_adc.plugins.rendering"] = rendering
_migrate(TermNode, _term_node)
_migrate(Record, _record)
_migrate(Solution, _solution)
_migrate(ProxADC, _solver)
wrap(ModelSolutions, "__setstate__", _orphaned_solutions)
wrap(InnerBlock, "_changed", _change_without_link)
