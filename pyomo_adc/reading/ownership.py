"""Which term a component belongs to, and which model a term belongs to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import Block, BlockData, SubclassOf

from pyomo_adc.errors import ModelError

SCOPE = "pyomo_adc"  # of the private data that Pyomo keeps for a plugin on each block


class TermBlock(BlockData):
    """What the reader must know of any term."""

    #: Whether the outer model may use its inner variables.
    _exposed = False
    #: The variables declared elsewhere that are its inner ones: components, or their members.
    _listed: Any = ()


def is_term_type(ctype: Any) -> bool:
    return issubclass(getattr(ctype, "_ComponentDataClass", None) or object, TermBlock)


def terms_in(block: Any, active: bool | None = None) -> list[Any]:
    """The terms at or below a block, those on disjuncts included."""
    if not isinstance(block, BlockData):
        members = block.values() if isinstance(block, Block) else ()
        return [term for member in members for term in terms_in(member, active)]
    blocks = block.block_data_objects(active=active, descend_into=SubclassOf(Block))
    return [each for each in blocks if isinstance(each, TermBlock)]


def enclosing_term(block: Any) -> Any:
    """The nearest term at or above a block, or None."""
    while block is not None and not isinstance(block, TermBlock):
        block = block.parent_block()
    return block


def root_of(component: Any) -> Any:
    """The topmost block above a component; itself, if there is none."""
    while (parent := component.parent_block()) is not None:
        component = parent
    return component


def owner(variable: Any) -> Any:
    """The term whose inner variable this is, or None."""
    term = enclosing_term(variable.parent_block())
    return lister(variable) if term is None else term


def lister(variable: Any) -> Any:
    """The term that names a variable in `inner=`, or None."""
    claims = _private(variable.parent_block()).get("claims", ())
    for key in (variable, variable.parent_component()) if claims else ():
        term = claims.get(key)
        if term is not None and key in term._listed and root_of(term) is root_of(variable):
            return term
    return None


def claim(term: Any, variables: Iterable[Any]) -> None:
    """Leave word beside the variables, so that `lister` needs no search of the model."""
    for variable in variables:
        private = variable.parent_block().private_data(SCOPE)
        private.setdefault("claims", ComponentMap())[variable] = term


def retire(block: Any, name: str) -> None:
    """Note that the follower `name` lost its variables, which expressions may still hold."""
    root_of(block).private_data(SCOPE)["retired"] = name


def retired(model: Any) -> str | None:
    return _private(model).get("retired")


def require_in_model(term: Any, model: Any, user: Any) -> None:
    """`model` may be None for any model; `user` is the component that holds the term."""
    root = root_of(term)
    if root is term or (model is not None and root is not model):
        where = f"'{user}'" if hasattr(user, "parent_block") else "An expression"
        raise ModelError(
            f"{where} holds the term '{term.name}', which was deleted, is not yet on the model or "
            "belongs to another model. Write it again with a term of this model. To change a "
            "term, call its set_data() and keep it."
        )


def _private(block: Any) -> dict[str, Any]:
    """Unlike `private_data`, this adds nothing to the block."""
    return (getattr(block, "_private_data", None) or {}).get(SCOPE, {})
