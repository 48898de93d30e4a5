"""What both transformations do to a model: add one block, and deactivate what that replaces."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData
from pyomo.core.base.constraint import ConstraintData

from pyomo_adc.reading.model import Reading
from pyomo_adc.reading.nodes import is_linear


def added_block(model: BlockData, attribute: str) -> BlockData | None:
    """Return the block that a transformation added, which is known by an attribute, or None."""
    blocks = model.component_objects(pyo.Block, descend_into=False)
    return next((block for block in blocks if hasattr(block, attribute)), None)


def nonlinear_constraints(reading: Reading) -> list[ConstraintData]:
    """Return the constraints that a transformation replaces. The linear ones stay active."""
    return [each for each in reading.contents.constraints if not is_linear(each.body)]


def kept_rows(reading: Reading, replaced: Iterable[ConstraintData]) -> list[int]:
    """Return the rows of the constraints that stay active, which need not be written again."""
    gone = {id(constraint) for constraint in replaced}
    return [row for row, (constraint, _) in reading.sources.items() if id(constraint) not in gone]


def set_active(components: Iterable[ActiveComponentData], active: bool) -> None:
    """Activate or deactivate each of the components."""
    for component in components:
        if active:
            component.activate()
        else:
            component.deactivate()


def deactivate_replaced(replaced: Collection[ActiveComponentData]) -> None:
    """Deactivate the components, and each indexed component that then has no active member.

    Writers refuse an active component of an unknown type even if all its members are inactive.
    """
    set_active(replaced, False)
    parents = {id(data.parent_component()): data.parent_component() for data in replaced}
    for component in parents.values():
        if not any(data.active for data in component.values()):
            component.deactivate()
