"""Reading an `OptimalValue` block as a `Level`, with the terms that are declared on it.

A term that its parent gains from lowering is merged into that parent. So a scenario tree is one
problem, and only adversaries and followers stay children.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, stack, weighted
from pyomo_adc.graph.formula import Formula, Recorder, Unreadable
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.graph.polynomials import Polynomials
from pyomo_adc.graph.statement import SpecialSet
from pyomo_adc.levels.level import Curve, Level, Use
from pyomo_adc.modeling.duals import declared_duals
from pyomo_adc.modeling.expressions import summands
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.modeling.inner_contents import checked_bounds, inner_contents, on_inactive_block
from pyomo_adc.modeling.inner_problem import RowSource
from pyomo_adc.modeling.layout import Layout, Merged
from pyomo_adc.naming import Name
from pyomo_adc.reading.components import sides
from pyomo_adc.reading.markers import marked_substitution
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc as TermNode
from pyomo_adc.reading.reader import Reader, naming
from pyomo_adc.reading.walker import Walker
from pyomo_adc.reformulate.pressure import DOWN, UP


class Function(NamedTuple):
    """An affine form plus formulas. Slot `~j` is the own column `j`, and slot `i` the input `i`."""

    form: Form
    formulas: Sequence[Formula] = ()


@dataclass
class _Block:
    """One block while it is read: the level's own, or one that is merged into it."""

    term: InnerBlock
    walker: Walker
    #: By a term and its substitution: the node, and the slot of its minimum.
    children: dict[object, tuple[TermNode, int]] = field(default_factory=dict)
    exposed: dict[int, list[int]] = field(default_factory=dict)  # by a follower's slot


class LevelReader:
    """One reading. `parent` reads the level above, if that is no user's model."""

    def __init__(
        self, block: InnerBlock, reader: Reader, parent: LevelReader | None = None
    ) -> None:
        self._reader = reader
        self._parent = parent
        self._root: InnerBlock = block if parent is None else parent._root
        self._scope: dict[int, int] = {}  # the slots of the variables at hand, by their `id`
        self._open: list[_Block] = []
        self._ends: list[tuple[float, float]] = []
        self._integer: list[bool] = []
        self._unused: list[int] = []  # columns of values that were replaced by their costs
        self._rows: list[Function] = []
        self._equal: list[bool] = []
        self._leeway: list[float] = []
        self._sets: list[SpecialSet] = []
        self._member_names: dict[int, Name] = {}
        self._children: list[tuple[LevelReader, int, int, list[int] | None]] = []
        self._frozen: dict[int, int] = {}
        #: By a slot of the problem above, the number of its input.
        self.inputs: dict[int, int] = {}
        self.frozen_values: list[float] = []  # in a frozen reading, by slot above
        self.sources: list[RowSource] = []
        self.layout = Layout()
        self._cost = self._read(block, 1.0)
        self.sense = self.layout.merged[0].sense
        self._name = Name(block)

    def level(self, doubt: str = "") -> tuple[Level, float]:
        """The level, and the constant that its cost leaves out. This completes the `layout`."""
        count = len(self.inputs)
        is_kept = np.ones(len(self._ends), dtype=bool)
        is_kept[self._unused] = False
        places = np.cumsum(is_kept) - 1
        columns = np.append(np.arange(count), (count + places)[::-1]).astype(np.intp)
        self.layout.places = places
        parts = [self._cost, *self._rows]
        functions = stack([part.form for part in parts])
        functions = functions.entries(functions.values != 0).renumbered(columns)
        curves = [
            Curve(at, formula, columns[formula.slots])
            for at, part in enumerate(parts)
            for formula in part.formulas
        ]
        children = []
        for reading, slot, pushed, exposed in self._children:
            level, constant = reading.level()
            value = int(columns[slot])
            if any(value in curve.columns for curve in curves):
                level = replace(level, functions=level.functions + _first(constant, level))
            else:
                functions = functions + constant * functions.along(
                    np.arange(count + len(places)) == value
                )
            inputs = Affine.of(columns[list(reading.inputs)])
            children.append(
                Use(level, inputs, value, None if exposed is None else columns[exposed], pushed)
            )
        sets = [
            each._replace(
                members=[m if isinstance(m, float) else int(places[~m]) for m in each.members]
            )
            for each in self._sets
        ]
        constant = float(functions.constant[0])
        functions = replace(functions, constant=np.append(0.0, functions.constant[1:]))
        ends = np.reshape(self._ends, (-1, 2))[is_kept]
        integer = np.array(self._integer, dtype=bool)[is_kept]
        equal, leeway = np.array(self._equal, dtype=bool), np.array(self._leeway)
        data = ends, integer, functions, equal, leeway, curves, children, sets, doubt
        names = {int(places[~slot]): name for slot, name in self._member_names.items()}
        return Level(self._name, count, *data, names), constant

    def _read(self, term: InnerBlock, weight: float) -> Function:
        """Add a block's variables and rows, and return its cost as a minimum. The level's cost has
        that with this `weight`; zero means that the level's optimum need not be the block's."""
        reader = self._reader
        reader.watch.check()
        contents, variables = inner_contents(term, reader)
        block = _Block(term, reader.walker(Polynomials(), self._slot, self._term))
        self._open.append(block)
        (objective,) = contents.objectives
        sense = float(int(objective.sense))
        known = {id(variable): self._scope.get(id(variable)) for variable in variables}
        slots = self._declare(variables)
        for follower in contents.terms:
            if follower._exposed:
                self._expose(block, follower, known)
        first = len(self._rows)
        for constraint in contents.constraints:
            for left, right, is_equality in sides(constraint):
                met = len(block.children)
                row = self._function(constraint, (1.0, left), (-1.0, right))
                is_plain = not row.formulas and met == len(block.children)
                self._add_row(row, is_equality, reader.leeway(left, right) if is_plain else 0.0)
                self.sources.append((constraint, right))
        for each in contents.special_sets:
            members = [
                self._member(v, each) for v, _ in sorted(each.get_items(), key=lambda p: p[1])
            ]
            self._sets.append(SpecialSet(members, each.level, Name(each)))
        rows = range(first, len(self._rows))
        cost = self._function(objective, (sense, objective.expr))
        merged = Merged(
            term, reader.substitution, variables, slots, rows, sense, weight, contents.terms
        )
        self.layout.merged.append(merged)
        if block.children:
            cost = self._with_children(block, cost, rows, weight)
        self._open.pop()
        for key, slot in known.items():
            self._scope.pop(key) if slot is None else self._scope.update({key: slot})
        return cost

    def _declare(self, variables: Sequence[VarData]) -> list[int]:
        slots = [self._column(checked_bounds(v), v.is_integer()) for v in variables]
        self._scope.update(zip(map(id, variables), slots, strict=True))
        return slots

    def _column(self, ends: tuple[float, float] = ANYWHERE, is_integer: bool = False) -> int:
        self._ends.append(ends)
        self._integer.append(is_integer)
        return -len(self._ends)

    def _add_row(self, row: Function, is_equality: bool = False, leeway: float = 0.0) -> None:
        self._rows.append(row)
        self._equal.append(is_equality)
        self._leeway.append(leeway)

    def _member(self, variable: VarData, special: ComponentData) -> int | float:
        slot = self._slot(variable)
        if isinstance(slot, int) and slot >= 0:
            raise ModelError(
                f"The SOS set '{special.name}' holds the outer variable '{variable.name}'. Give it "
                "an inner variable in its place, and tie the two by an equality."
            )
        if isinstance(slot, int):
            self._member_names[slot] = Name(variable)
        return slot

    def _expose(self, block: _Block, follower: InnerBlock, known: dict[int, int | None]) -> None:
        """Give a follower's variables columns of this level, and make it a child."""
        refuse_duals(follower, "is declared on another term")
        variables = inner_contents(follower, self._reader)[1]
        known.update({id(variable): self._scope.get(id(variable)) for variable in variables})
        slots = self._declare(variables)
        block.exposed[self._child(TermNode(follower, marked_substitution(follower)))] = slots

    def _with_children(self, block: _Block, cost: Function, rows: range, weight: float) -> Function:
        """Read the block's children, and return its cost with those that it alone holds written
        into it."""
        in_rows = dict.fromkeys((slot for _, slot in block.children.values()), 0)
        for at in rows:
            for slot, bits in _directions(self._rows[at], self._equal[at], in_rows):
                in_rows[slot] |= bits
        in_cost = dict.fromkeys(in_rows, 0)
        for slot, bits in _directions(cost, False, in_cost):
            in_cost[slot] |= bits
        linear = dict(cost.form.linear)
        parts = [(1.0, Function(Form(cost.form.constant, linear), cost.formulas))]
        for node, slot in block.children.values():
            pushed = in_rows[slot] | in_cost[slot]
            self._reader.admit(node.term)
            with self._reader.entered(node.term, node.substitution):
                if slot in block.exposed or pushed & UP:
                    child = LevelReader(node.term, self._reader, self)
                    self._children.append((child, slot, pushed, block.exposed.get(slot)))
                    self.layout.children.append(child.layout)
                elif in_rows[slot]:
                    own = self._read(node.term, 0.0)
                    value = Function(Form(own.form.constant, {slot: 1.0}))
                    self._add_row(_sum([(1.0, own), (-1.0, value)]))
                    self.sources.append((None, None))
                    for at in rows:  # the column leaves out the constant, to keep its digits
                        self._rows[at] = _shifted(self._rows[at], slot, own.form.constant)
                    parts[0] = 1.0, _shifted(parts[0][1], slot, own.form.constant)
                else:
                    factor = linear.pop(slot, 0.0)
                    self._unused.append(~slot)
                    parts += [(factor, self._read(node.term, weight * factor))] if factor else []
        return _sum(parts)

    def _function(self, component: ComponentData, *parts: tuple[float, Scalar]) -> Function:
        """The weighted sum of some expressions. A refusal names `component`."""
        walker = self._open[-1].walker
        found = []
        with suppress(Unreadable):
            form = walker.plain(*parts) or weighted((w, walker(expr)) for w, expr in parts)
            return _without_products(form)
        for factor, piece in ((w, each) for w, expr in parts for each in summands(expr)):
            try:
                found.append((factor, _without_products(walker(piece))))
            except Unreadable:
                found.append((factor, Function(Form(), [self._formula(piece, component)])))
        return _sum(found)

    def _formula(self, expr: Scalar, component: ComponentData) -> Formula:
        recorder = Recorder()

        def term(node: TermNode) -> int:
            form = self._term(node)
            return recorder.affine(form.constant, form.linear)

        with naming(component):
            return recorder.formula(self._reader.walker(recorder, self._slot, term)(expr))

    def _slot(self, variable: VarData) -> int | float:
        """A variable's slot; or its value, as a float, if it is fixed."""
        found = self._scope.get(id(variable))
        if found is not None:
            return found
        if not variable.fixed and any(self._reader.owner(variable) is b.term for b in self._open):
            raise on_inactive_block(variable, self._open[-1].term)
        above = (
            self._reader.slot(variable) if self._parent is None else self._parent._slot(variable)
        )
        if isinstance(above, float) and self._parent is None and not variable.fixed:
            if id(variable) not in self._frozen:
                self._frozen[id(variable)] = len(self.frozen_values)
                self.frozen_values.append(above)
            above = self._frozen[id(variable)]
        return above if isinstance(above, float) else self._input(above)

    def _input(self, above: int) -> int:
        return self.inputs.setdefault(above, len(self.inputs))

    def _from_model(self, slot: int) -> int:
        """The input that stands for a slot of the user's model."""
        return self._input(slot if self._parent is None else self._parent._from_model(slot))

    def _term(self, node: TermNode) -> Form:
        """The value of a term: a child if it is an inner problem on this one, or else an input."""
        term = node.term
        is_inner = isinstance(term, InnerBlock) and term._stacked is None
        if is_inner and self._root._encloses(term):
            objectives = inner_contents(term, self._reader)[0].objectives
            return Form(0.0, {self._child(node): float(int(objectives[0].sense))})
        with self._reader.as_part_of(self._root):
            form = self._reader.term_as_affine(node)
        return Form(form.constant, {self._from_model(s): w for s, w in form.linear.items()})

    def _child(self, node: TermNode) -> int:
        """The slot of a child's minimum."""
        children = self._open[-1].children
        key = id(node.term), None if node.term._exposed else node.substitution.key
        if key not in children:
            children[key] = node, self._column()
        return children[key][1]


def refuse_duals(follower: InnerBlock, reason: str) -> None:
    """Raise `ModelError` if `adc.dual` was asked for a follower that has none to give."""
    for constraint, _ in declared_duals(follower):
        raise ModelError(
            f"adc.dual cannot give the dual of '{constraint.name}', since '{follower.name}' "
            f"{reason}. Use the follower's variables or its value instead, and build it again "
            "without the call."
        )


def _first(constant: float, level: Level) -> np.ndarray:
    return constant * np.eye(1, len(level.functions))[0]


def _directions(
    function: Function, is_equality: bool, wanted: dict[int, int]
) -> Iterator[tuple[int, int]]:
    """How a function that is pushed down pushes the `wanted` slots. A formula may push either
    way."""
    for slot, weight in function.form.linear.items():
        if weight and slot in wanted:
            yield slot, DOWN | UP if is_equality else DOWN if weight > 0 else UP
    for formula in function.formulas:
        yield from ((slot, DOWN | UP) for slot in formula.slots if slot in wanted)


def _shifted(function: Function, slot: int, shift: float) -> Function:
    """The function with `slot + shift` in the place of that slot, which no formula holds."""
    form = function.form
    constant = form.constant + shift * form.linear.get(slot, 0.0)
    return function._replace(form=Form(constant, form.linear))


def _sum(parts: Sequence[tuple[float, Function]]) -> Function:
    """A weighted sum. Its formulas become one, whose curvature is judged as a whole."""
    form = weighted((weight, part.form) for weight, part in parts)
    formulas = [Formula.combined("add", p.formulas, w) for w, p in parts if p.formulas]
    return Function(form, [Formula.combined("add", formulas)] if formulas else ())


def _without_products(form: Form) -> Function:
    if not form.products:
        return Function(form)
    products = []
    for weight, left, right in form.products:
        factors = [Formula.linear(each.constant, each.linear) for each in (left, right)]
        product = factors[0].power(2) if left is right else Formula.of("times", *factors)
        products.append(Formula.combined("add", [product], weight))
    return Function(Form(form.constant, form.linear), [Formula.combined("add", products)])
