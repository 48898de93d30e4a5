"""What the block of an inner problem holds, checked."""

from __future__ import annotations

from pyomo.core.base.var import VarData

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.duals import DualVariables
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.reading.components import Contents, variable_bounds
from pyomo_adc.reading.reader import Reader


def inner_contents(block: InnerBlock, reader: Reader) -> tuple[Contents, list[VarData]]:
    """The block's components, and its inner variables: those that are declared on it or listed in
    `inner`, and are neither fixed nor linked. They are found once for each reader."""
    key = "contents", id(block)
    if key not in reader.shared:
        contents = Contents(block)
        if len(contents.objectives) != 1:
            found = ", ".join(f"'{objective.name}'" for objective in contents.objectives) or "none"
            raise ModelError(
                f"The inner problem '{block.name}' needs exactly one active objective, and has "
                f"{found}. Declare one on the block, and deactivate any others."
            )
        declared = {}
        for component in (*contents.variables, *block._listed):
            if isinstance(component, DualVariables):
                continue
            members = component.values() if component.is_indexed() else (component,)
            if component.is_reference():  # after a GDP transformation, only these show indicators
                members = [variable for variable in members if reader.owner(variable) is block]
            declared.update({id(variable): variable for variable in members if not variable.fixed})
        for variable, _ in block._links:
            declared.pop(id(variable), None)
        reader.shared[key] = contents, list(declared.values())
    return reader.shared[key]


def checked_bounds(variable: VarData) -> tuple[float, float]:
    """The bounds of an inner variable, which must admit a value."""
    low, high = variable_bounds(variable)
    if not low <= high:
        raise ModelError(
            f"The bounds of '{variable.name}' admit no value. Give a lower bound that is at most "
            "the upper one."
        )
    return low, high


def on_inactive_block(variable: VarData, block: InnerBlock) -> ModelError:
    """The error for a variable of the block that is not among its inner ones."""
    return ModelError(
        f"'{variable.name}' is on a deactivated block, yet '{block.name}' uses it. "
        "Fix the variable at a value, or activate its block."
    )
