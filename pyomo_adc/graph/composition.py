"""The two walks that compose the layers: down for convex models, and up for the local model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.local import LocalModel
from pyomo_adc.graph.protocols import Expandable, Models, Selective
from pyomo_adc.graph.sample import ROUNDING, Sample, finite
from pyomo_adc.graph.sampling import sampled_changes
from pyomo_adc.graph.surrogate import LOWER, UPPER, Surrogate


def write_models(
    model: Surrogate, point: Evaluation, stand_ins: Mapping[Any, Models] | None = None
) -> None:
    """Write the models that were asked for, from the top layer down, by the rule (27).

    `stand_ins` maps some evaluators to the objects that write models in their place.
    """
    for depth, (slots, evaluator, sample) in reversed(list(enumerate(point.layers()))):
        model.enter_layer(depth)
        source = stand_ins.get(evaluator, evaluator) if stand_ins else evaluator
        smooth = None
        if model.second_order and isinstance(evaluator, Expandable):
            smooth = evaluator.smooth_within(sample, model.radius)
        for side, write in ((UPPER, source.upper), (LOWER, source.lower)):
            which, columns = model.asked(side, slots)
            if smooth is not None and len(which):
                chosen = smooth[which]
                _write_tangents(model, sample, slots, which[chosen], columns[chosen], side)
                which = which[~chosen]
                columns = columns[~chosen]
            if len(which):
                write(model, sample, which, Affine.of(columns))


def _write_tangents(
    model: Surrogate, sample: Sample, slots: Indices, which: Indices, columns: Indices, side: int
) -> None:
    """Bound the columns of the smooth nodes `which` by their tangents, on one side."""
    tangents = model.tangent(sample, which)
    if model.corrections is not None:
        tangents = tangents + model.corrections[slots[which]]
    sign = 1.0 if side == UPPER else -1.0
    body = model.above(tangents * sign) - Affine.of(columns, sign)
    model.program.nonpositive(model.key(f"smooth{side}"), body, which)


def expand(
    point: Evaluation,
    local: LocalModel,
    blur: Vector,
    inputs: Affine | None = None,
    neighbourhood: Vector | None = None,
    idle: Mask | None = None,
) -> Expansion:
    """Differentiate the graph into `local`, from the bottom layer up.

    For each variable, `blur` is how far it is uncertain, `inputs` is its change if it is not a
    column itself, and `neighbourhood` is how far away a gradient may be sampled. The kinks of
    `idle` slots may be left out.
    """
    graph = point.graph
    blurs = np.zeros(graph.size)
    blurs[graph.variables] = blur
    expansion = Expansion(local, point.values, blurs)
    if idle is not None:
        expansion.idle = idle
    expansion.define(graph.variables, Affine.of(np.arange(len(blur))) if inputs is None else inputs)
    for depth, (slots, evaluator, sample) in enumerate(point.layers()):
        blurs[slots] = finite(evaluator.change(sample, blurs) + ROUNDING * np.abs(sample.values))
        if depth in point.source.memories:
            near = blur if neighbourhood is None else neighbourhood
            changes = sampled_changes(expansion, point, depth, near)
        else:
            assert isinstance(evaluator, Expandable)
            changes = evaluator.expand(expansion, sample)
        expansion.define(slots, changes)
    return expansion


def idle_slots(point: Evaluation, blurs: Vector, wanted: Affine) -> Mask:
    """The nodes on which the `wanted` functions do not depend, while slots move by `blurs`."""
    idle = point.graph.optional.copy()
    idle[wanted.columns] = False
    for _, evaluator, sample in point.layers():
        if isinstance(evaluator, Selective):
            idle[evaluator.selected(sample, blurs)] = False
    return idle
