"""Which term a component belongs to, and which model a term belongs to."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import Block, BlockData, SubclassOf
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import Var, VarData

from pyomo_adc.errors import ModelError

SCOPE = "pyomo_adc"  # of the private data that Pyomo keeps for a plugin on each block


class TermBlock(BlockData):
    """The base of one term, with the attributes that decide which variables are its own."""

    #: Whether the outer model may use its inner variables.
    _exposed = False
    #: The variables declared elsewhere that are its inner ones: components, or their members.
    _listed: Collection[Var | VarData] = ()


def is_term_type(ctype: type) -> bool:
    """Whether the components of this `ctype` are terms."""
    return issubclass(getattr(ctype, "_ComponentDataClass", None) or object, TermBlock)


def has_terms(block: object) -> bool:
    """Whether this is a block with a term, active or not, at or below it.

    A component of terms counts even while it has no members. Only blocks are looked at.
    """
    if isinstance(block, BlockData):
        blocks = block.block_data_objects(descend_into=SubclassOf(Block))
        return any(
            isinstance(each, TermBlock) or any(map(is_term_type, each._ctypes)) for each in blocks
        )
    return isinstance(block, Block) and any(map(has_terms, block.values()))


def terms_in(block: ComponentBase, active: bool | None = None) -> list[TermBlock]:
    """Return the terms at or below a block, those on disjuncts included."""
    if not isinstance(block, BlockData):
        members = block.values() if isinstance(block, Block) else ()
        return [term for member in members for term in terms_in(member, active)]
    blocks = block.block_data_objects(active=active, descend_into=SubclassOf(Block))
    return [each for each in blocks if isinstance(each, TermBlock)]


def enclosing_term(block: BlockData | None) -> TermBlock | None:
    """Return the nearest term at or above a block, or None."""
    while block is not None and not isinstance(block, TermBlock):
        block = block.parent_block()
    return block


def root_of(component: ComponentBase) -> ComponentBase:
    """Return the topmost block above a component, or the component itself if it is on none."""
    while (parent := component.parent_block()) is not None:
        component = parent
    return component


def owner(variable: VarData) -> TermBlock | None:
    """Return the term whose inner variable this is, by declaration or by `inner=`, or None."""
    term = enclosing_term(variable.parent_block())
    return lister(variable) if term is None else term


def lister(variable: VarData) -> TermBlock | None:
    """Return the term of the same model that lists a variable in `inner=`, or None."""
    claims = _private(variable.parent_block()).get("claims", ())
    for key in (variable, variable.parent_component()) if claims else ():
        term = claims.get(key)
        if term is not None and key in term._listed and root_of(term) is root_of(variable):
            return term
    return None


def claim(term: TermBlock, variables: Iterable[Var | VarData]) -> None:
    """Record on each variable's block that `term` lists it, so that `lister` need not search the
    model."""
    for variable in variables:
        private = variable.parent_block().private_data(SCOPE)
        private.setdefault("claims", ComponentMap())[variable] = term


def retire(block: BlockData, name: str) -> None:
    """Record on the model that the follower `name` lost its variables, which expressions may still
    hold."""
    root_of(block).private_data(SCOPE)["retired"] = name


def retired(model: BlockData | None) -> str | None:
    """Return the name that `retire` last recorded on the model, or None."""
    return _private(model).get("retired")


def require_in_model(term: TermBlock, model: BlockData | None, user: object) -> None:
    """Refuse a term that is not on `model` or, if that is None, on any model.

    `user` is the component that holds the term, for the message.
    """
    root = root_of(term)
    if root is term or (model is not None and root is not model):
        where = f"'{user}'" if hasattr(user, "parent_block") else "An expression"
        raise ModelError(
            f"{where} holds the term '{term.name}', which was deleted, is not yet on the model or "
            "belongs to another model. Write it again with a term of this model. To change a "
            "term, call its set_data() and keep it."
        )


def _private(block: BlockData | None) -> dict[str, Any]:
    """Return this package's private data on a block. Unlike `private_data`, it adds nothing to the
    block."""
    return (getattr(block, "_private_data", None) or {}).get(SCOPE, {})
