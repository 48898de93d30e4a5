"""A function that the user says is convex: read by the rules, or else as a smooth node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Call
from pyomo_adc.graph.atoms.smooth import Smooth, Vouched
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.curvature import CONCAVE
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Recorder, Unreadable


def convex_part(
    builder: Builder, summands: Sequence[Formula], given: Mapping[int, Form], name: str
) -> Form:
    """The sum of `summands`, which the user says is convex. Their slots stand for the forms
    `given`."""
    read: list[tuple[Formula, Form]] = []
    unread: list[Formula] = []
    for summand in summands:
        arguments = [given[slot] for slot in summand.slots]
        try:
            with builder.cones_only(summand.is_smooth):
                read.append((summand, summand.replay(builder, arguments)))
        except Unreadable as error:
            if not summand.is_smooth:
                raise ModelError(f"Cannot use {name}. {error}") from None
            unread.append(summand)
    whole = builder.lowered(add(form for _, form in read))
    if not unread:
        if builder.curvature(whole) == CONCAVE:
            raise not_convex(name)
        return whole
    # Only the whole is vouched for, so the other smooth summands join those that have no rule.
    unread += [summand for summand, _ in read if summand.is_smooth]
    rest = builder.lowered(add(form for summand, form in read if not summand.is_smooth))
    return add([rest, _smooth(builder, unread, given, name)])


def not_convex(name: str) -> ModelError:
    """The error for a part that is proved concave."""
    return ModelError(f"{name} is concave, not convex. Negate it, and move it to the other part.")


def _smooth(
    builder: Builder, summands: Sequence[Formula], given: Mapping[int, Form], name: str
) -> Form:
    """One `Smooth` node for the sum of the summands."""
    recorder = Recorder()
    slots = dict.fromkeys(slot for summand in summands for slot in summand.slots)
    leaves = {s: recorder.affine(given[s].constant, dict(given[s].linear)) for s in slots}
    parts = [summand.replay(recorder, [leaves[s] for s in summand.slots]) for summand in summands]
    formula = recorder.formula(recorder.add(parts))
    arguments = [Form(0.0, {s: 1.0}) for s in formula.slots]
    vouched = Vouched(formula, name)
    # The user's word is no proof, so the node's curvature stays unknown.
    return builder.term(Smooth, Call(arguments, vouched), name, formula.slots, layer=vouched)
