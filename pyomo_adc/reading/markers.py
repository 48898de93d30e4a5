"""The constraints that show exposed followers to the rest of Pyomo.

Solvers and transformations do not look into a block of an unknown type, so they would take a
bilevel program for its leader alone. Each exposed term therefore has one constraint beside it, on
all of its variables. Other solvers refuse it, and a substitution in it reaches the follower.
"""

from __future__ import annotations

from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import ConstraintData, ConstraintList

from pyomo_adc.reading.nodes import ADCFollower_SolveWith_prox_adc, nodes_in
from pyomo_adc.reading.ownership import TermBlock
from pyomo_adc.reading.substitution import Substitution


class Markers(ConstraintList):
    """The markers of one scalar or indexed component of terms."""


def update_marker(term: TermBlock) -> None:
    """Give an exposed term a marker that is as active as the term is, and any other term none."""
    marker = _marker(term)
    if not term._exposed:
        remove_marker(term)
    elif marker is not None:
        if term.active:
            marker.activate()
        else:
            marker.deactivate()
    else:
        node = ADCFollower_SolveWith_prox_adc(term, term._standing)
        term._marker = [_markers(term.parent_component()).add(node == 0)]
        update_marker(term)


def remove_marker(term: TermBlock) -> None:
    """Delete the term's marker, and the list that held it if that is then empty."""
    marker = _marker(term)
    if marker is not None:
        markers = marker.parent_component()
        del markers[marker.index()]
        term._marker = []
        if not len(markers) and markers.parent_block() is not None:
            markers.parent_block().del_component(markers)


def move_markers(component: Block, block: BlockData | None) -> None:
    """Move the markers of a component of terms to its new block, or to none."""
    for markers in component._markers:
        if markers.parent_block() is not None:
            markers.parent_block().del_component(markers)
        if block is not None and len(markers):
            block.add_component(unique_component_name(block, markers.local_name), markers)


def marked_substitution(term: TermBlock) -> Substitution:
    """Return what transformations have substituted in the term's marker or, if it has none, in the
    whole model."""
    marker = _marker(term)
    if marker is not None:
        for node in nodes_in(marker.expr):
            if isinstance(node, ADCFollower_SolveWith_prox_adc):
                return node.substitution
    return term._standing


def set_marked_substitution(term: TermBlock, substitution: Substitution) -> None:
    """Write the term's marker anew with this substitution, if it has a marker."""
    marker = _marker(term)
    if marker is not None:
        marker.set_value(ADCFollower_SolveWith_prox_adc(term, substitution) == 0)


def _marker(term: TermBlock) -> ConstraintData | None:
    """Return the term's marker, unless it has none or that was deleted."""
    for marker in term._marker:
        if marker.parent_component() is not None and marker.parent_block() is term.parent_block():
            return marker
    return None


def _markers(component: Block) -> Markers:
    """Return the list of markers beside a component of terms, which is made on first use."""
    block = component.parent_block()
    if not any(markers.parent_block() is block for markers in component._markers):
        name = f"_adc_{component.local_name}_is_optimal"
        component._markers = [Markers(name=name, doc="Only prox_adc can solve a follower")]
        component._markers[0].construct()
        if block is not None:
            block.add_component(unique_component_name(block, name), component._markers[0])
    return component._markers[0]
