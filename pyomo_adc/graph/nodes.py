"""The nodes of a graph under construction, with what is proved about each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Indices
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Atom, Call, Interval
from pyomo_adc.graph.atoms.identity import Identity
from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, MIRRORED, UNKNOWN
from pyomo_adc.graph.family import Family
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.graph import Graph
from pyomo_adc.graph.intervals import ANYWHERE
from pyomo_adc.naming import Names


class Node(NamedTuple):
    """What owns one slot: a variable, or a term of some family, with its curvature and its
    range."""

    family: type[Family] | None  # None for a variable
    item: Any  # whatever its family wants to know of it
    name: object
    inputs: Sequence[int]
    curvature: int
    interval: Interval
    depth: int
    layer: Hashable = None  # nodes of one family and depth share a layer if this is equal


class Nodes:
    """The list of nodes, in which a slot is a position. Forms given to its methods have no
    products."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.name: object = ""  # of the component being read
        self._atoms: dict[Hashable, Form] = {}

    def variable(self, interval: Interval = ANYWHERE) -> int:
        """Add a variable with these bounds, and return its slot."""
        self.nodes.append(Node(None, None, "", (), AFFINE, interval, 0))
        return len(self.nodes) - 1

    def variables(self, intervals: Sequence[Interval]) -> range:
        """Add a variable for each pair of bounds, and return their slots."""
        alike = {each: Node(None, None, "", (), AFFINE, each, 0) for each in set(intervals)}
        self.nodes += map(alike.__getitem__, intervals)
        return range(len(self.nodes) - len(intervals), len(self.nodes))

    def term(
        self,
        family: type[Family],
        item: object,
        name: object,
        inputs: Iterable[int],
        curvature: int = UNKNOWN,
        interval: Interval = ANYWHERE,
        layer: Hashable = None,
    ) -> Form:
        """Add a node of `family` that reads the slots `inputs`, and return it as a form.

        `item` goes to the family's constructor. `curvature` and `interval` are what is proved of
        it.
        """
        inputs = list(inputs)
        depth = 1 + max((self.nodes[slot].depth for slot in inputs), default=0)
        if depth > 1 and not (family.nests or issubclass(family, Atom)):
            raise ModelError(
                f"'{name}' takes only linear expressions. Give each nonlinear one a variable of "
                "its own, with an equality constraint."
            )
        # Only variables count as affine: a model of any node is an inequality.
        curvature = CONVEX if curvature == AFFINE else curvature
        self.nodes.append(Node(family, item, name, inputs, curvature, interval, depth, layer))
        return Form(0.0, {len(self.nodes) - 1: 1.0})

    def atom(
        self,
        atom: type[Atom],
        arguments: Sequence[Form],
        parameter: Hashable = None,
        signed: bool = False,
    ) -> Form:
        """The node `atom(arguments)`; equal ones are shared. `signed` is as in `Call`."""
        key = (atom, parameter, *(argument.signature() for argument in arguments))
        if key not in self._atoms:
            call = Call(arguments, parameter, signed)
            self._atoms[key] = self.term(
                atom,
                call,
                self.name,
                (slot for argument in arguments for slot in argument.linear),
                atom.composed_curvature(call, self.curvature),
                atom.image([self.interval(argument) for argument in arguments], parameter),
                parameter,
            )
        return self._atoms[key]

    def summary(self, form: Form) -> tuple[int, Interval, int]:
        """The form's `curvature` and `interval`, and the depth of its deepest slot."""
        bits = AFFINE
        low = high = form.constant
        deepest = 0
        for slot, weight in form.linear.items():
            _, _, _, _, own, ends, depth, _ = self.nodes[slot]
            if depth > deepest:
                deepest = depth
            if weight:
                bits &= own if weight > 0 else MIRRORED[own]
                low = low + weight * ends[weight < 0]
                high = high + weight * ends[weight > 0]
        return bits, (low, high) if low <= high else ANYWHERE, deepest

    def curvature(self, form: Form) -> int:
        """The curvature that all parts of the form share. A negative weight mirrors a slot's."""
        return self.summary(form)[0]

    def interval(self, form: Form) -> Interval:
        """Bounds on the form, by interval arithmetic on its slots."""
        return self.summary(form)[1]

    def ancestors(self, slots: Iterable[int]) -> set[int]:
        """These slots, and all that they read."""
        found = set(slots)
        pending = list(found)
        while pending:
            fresh = set(self.nodes[pending.pop()].inputs) - found
            found |= fresh
            pending += fresh
        return found

    def redefine(self, slot: int, value: Form, **fields: Any) -> None:
        """Make `slot` an `Identity` of `value`, with these `fields`. Call `recompose` next."""
        self.nodes[slot] = self.nodes[slot]._replace(
            family=Identity, item=Call([value]), inputs=list(value.linear), **fields
        )

    def recompose(self) -> None:
        """Work out each node's depth and curvature again, once some have become an `Identity`."""
        nodes = self.nodes
        done = [node.family is None for node in nodes]
        changed = [node.family is Identity for node in nodes]
        for root in range(len(nodes)):
            pending = [root]
            while pending:
                slot = pending[-1]
                node = nodes[slot]
                waiting = [] if done[slot] else [s for s in node.inputs if not done[s]]
                if waiting:
                    pending += waiting
                    continue
                pending.pop()
                if not done[slot] and (changed[slot] or any(changed[s] for s in node.inputs)):
                    assert node.family is not None
                    bits = node.family.composed_curvature(node.item, self.curvature)
                    depth = 1 + max((nodes[s].depth for s in node.inputs), default=0)
                    if bits == AFFINE:  # as in `term`, unless the other side is wanted
                        bits = CONCAVE if node.curvature == CONCAVE else CONVEX
                    nodes[slot] = node._replace(curvature=bits, depth=depth)
                    changed[slot] = True
                done[slot] = True

    def graph(self, roots: Indices | Sequence[int]) -> Graph:
        """The graph of every variable, and of the nodes that the slots `roots` depend on."""
        nodes = self.nodes
        needed = np.zeros(len(nodes), dtype=bool)
        needed[np.asarray(roots, dtype=np.intp)] = True
        always = np.zeros(len(nodes), dtype=bool)
        depths = np.array([node.depth for node in nodes], dtype=np.intp)
        order = np.argsort(depths, kind="stable")
        built: list[Family] = []
        for level in reversed(np.split(order, np.flatnonzero(np.diff(depths[order])) + 1)):
            layers: defaultdict[tuple[type[Family], Hashable], list[int]] = defaultdict(list)
            for slot in level[needed[level] & (depths[level] > 0)].tolist():
                layers[nodes[slot].family, nodes[slot].layer].append(slot)
            for (family, _), slots in reversed(layers.items()):
                members = [nodes[slot] for slot in slots]
                inputs = list(chain.from_iterable([node.inputs for node in members]))
                read = np.array(inputs, dtype=np.intp)
                needed[read] = True
                always[read] |= not family.selects
                names = Names([node.name for node in members])
                built.append(family([node.item for node in members], np.array(slots), names))
        curvature = np.array([node.curvature for node in nodes], dtype=np.intp)
        ends = chain.from_iterable([node.interval for node in nodes])
        intervals = np.fromiter(ends, float, 2 * len(nodes)).reshape(-1, 2)
        is_variable = curvature == AFFINE
        optional = needed & ~always & ~is_variable
        return Graph(np.flatnonzero(is_variable), built[::-1], curvature, intervals, optional)
