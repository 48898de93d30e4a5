"""How a transformation is wrapped, and its `targets` are read."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.gdp import Disjunction

from pyomo_adc.plugins.interop.wrapping import Call, Wrapper, wrap
from pyomo_adc.reading.ownership import TermBlock, enclosing_term, has_terms

#: A generator that takes the model and the call, and yields where Pyomo's own code is to run.
Surrounding = Callable[[BlockData, Call], Iterator[None]]


def wrap_transformations(names: Iterable[str], method: str, wrapper: Wrapper) -> None:
    """Wrap a method of each named transformation that this version of Pyomo has."""
    for name in names:
        if name in pyo.TransformationFactory:
            wrap(pyo.TransformationFactory.get_class(name), method, wrapper)


def _model_has_terms(model: BlockData, call: Call) -> bool:
    return has_terms(model)


def surrounded(
    surrounding: Surrounding, applies: Callable[[BlockData, Call], bool] = _model_has_terms
) -> Wrapper:
    """Return a wrapper that runs a transformation within `surrounding`, where that `applies`."""
    context = contextmanager(surrounding)

    def wrapper(call: Call) -> object:
        model = call.argument(1)
        if not applies(model, call):
            return call.proceed()
        call = _with_listed_targets(call)
        with context(model, call):
            return call.proceed()

    return wrapper


def around(
    *names: str,
    method: str = "_apply_to",
    applies: Callable[[BlockData, Call], bool] = _model_has_terms,
) -> Callable[[Surrounding], Surrounding]:
    """Decorate a generator within which the named transformations run on a model with terms."""

    def register(surrounding: Surrounding) -> Surrounding:
        wrap_transformations(names, method, surrounded(surrounding, applies))
        return surrounding

    return register


def targets(model: BlockData, call: Call) -> list[ComponentBase]:
    """Return the members of a transformation's targets, and the disjuncts of any disjunction among
    them. Nothing is used up, so the whole model stands for a generator of targets."""
    given = _given_targets(call)
    if isinstance(given, ComponentBase):
        given = [given]
    elif not isinstance(given, Collection):
        given = [model]
    members = [
        data
        for target in given
        if isinstance(target, ComponentBase)  # Pyomo will refuse anything else
        for data in (target.values() if target.is_indexed() else (target,))
    ]
    disjunctions = [data for data in members if data.ctype is Disjunction]
    return members + [disjunct for each in disjunctions for disjunct in each.disjuncts]


def targets_meet_terms(model: BlockData, call: Call) -> bool:
    """Whether a target holds a term or lies in one. A loop that transforms a model target by target
    thus never searches all of it."""
    return isinstance(model, TermBlock) or any(
        has_terms(target) or enclosing_term(target.parent_block()) is not None
        for target in targets(model, call)
    )


def _given_targets(call: Call) -> Any:
    """Return the argument `targets`, or None. As in Pyomo, the keyword overrides `options`."""
    for source in (call.keywords, call.keywords.get("options")):
        if isinstance(source, Mapping) and "targets" in source:
            return source["targets"]
    return None


def _with_listed_targets(call: Call) -> Call:
    """Turn a generator of targets into a list. It can then be read twice, and does not search a
    model whose terms are hidden or reclassified."""
    given = _given_targets(call)
    if isinstance(given, ComponentBase | Collection) or not isinstance(given, Iterable):
        return call
    listed: dict[str, object] = {"targets": list(given)}
    if "targets" not in call.keywords:
        listed = {"options": {**call.keywords["options"], **listed}}
    return call._replace(keywords=call.keywords | listed)
