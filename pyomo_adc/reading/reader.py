"""One reading of a model: Pyomo's variables become slots, and its expressions forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Algebra, Formula, Recorder, Unreadable
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Row
from pyomo_adc.reading import ownership
from pyomo_adc.reading.components import current_value, outer_bounds
from pyomo_adc.reading.substitution import Substitution, leaves, replaced
from pyomo_adc.reading.walker import Walker
from pyomo_adc.watch import Watch

LONGEST_PIECE = 120  # characters of an expression in a message

#: The terms whose data this thread is reading, outermost first. A value starts a new reader.
_ENTERED: ContextVar[tuple[Any, ...]] = ContextVar("entered", default=())


@contextmanager
def naming(component: Any) -> Iterator[None]:
    """Turn an algebra's refusal into a `ModelError` that names the component and the piece."""
    try:
        yield
    except Unreadable as error:
        piece = "" if error.piece is None else f"`{_abridged(error.piece)}` in "
        raise ModelError(f"Cannot use {piece}'{component}'. {error}") from None


def _abridged(piece: Any) -> str:
    try:
        text = str(piece)
    except RecursionError:
        text = type(piece).__name__
    return text if len(text) <= LONGEST_PIECE else f"{text[:LONGEST_PIECE]}..."


class StandIn(NamedTuple):
    """A variable that the user does not see."""

    name: str
    value: float | None

    @staticmethod
    def of(expr: Any, term: Any) -> StandIn:
        start = None
        with suppress(ModelError, ArithmeticError, ValueError):
            start = expr(exception=False)
        return StandIn(f"the value of `{_abridged(expr)}` in {term}", start)

    def __str__(self) -> str:
        return self.name


class Reader:
    """With `frozen`, every outer variable counts as fixed at its current value."""

    def __init__(self, watch: Watch | None = None, frozen: bool = False) -> None:
        self.watch = watch or Watch()
        self.builder = Builder()
        self.frozen = frozen
        self.variables: dict[int, Any] = {}  # by slot
        self.rows: list[Row] = []
        self.followers: dict[int, Any] = {}  # as in `Statement`
        self.required: dict[type, Any] = {}  # the same, each by its class
        self.model: Any = None  # if it is known, every term must belong to it
        self.readings: list[tuple[BlockData, Any]] = []
        #: A term is read once for each substitution that it is met with.
        self.terms: dict[Hashable, tuple[BlockData, Any]] = {}
        #: The slots that each of those readings added, less those of the terms inside it.
        self.nodes_of: dict[Hashable, list[int]] = {}
        self._stand_ins: dict[Hashable, Form] = {}
        self._claimed: set[int] = set()
        self._keyed: list[Substitution] = []  # kept, since keys hold the `id` of their parts
        self.inside: BlockData | None = None
        self.substitution = Substitution()  # the one in force, inside a term
        self.met: list[Any] = []  # every variable, fixed ones too
        self._replacements: dict[int, Any] = {}
        self._slots: dict[int, int | float] = {}
        self._enclosing: dict[int, BlockData | None] = {}
        self._calls = 0
        self._walkers = [self.walker(self.builder, self.slot) for _ in range(2)]

    def walker(
        self,
        algebra: Algebra,
        slot: Callable[[Any], int | float],
        term: Callable[[Any], Any] | None = None,
    ) -> Walker:
        """A walker that applies this reader's substitution. `term` reads a term's node."""
        return Walker(algebra, slot, term or self.term, self.watch.check, self.substituted)

    def substituted(self, expr: Any) -> Any:
        return replaced(expr, self._replacements)

    def slot(self, variable: Any) -> int | float:
        """A variable's slot; or, as a float, its value if it is fixed."""
        self._calls += 1
        if not self._calls & 0x3FFF:
            self.watch.check("reading the model, variables met", self._calls)
        found = self._slots.get(id(variable))
        if found is None:
            found = self._slots[id(variable)] = self._new_slot(variable)
            self.met.append(variable)
        return found

    def form(self, expr: Any, name: Any) -> Form:
        """`name` is the component that a refusal names."""
        with naming(name):
            return self.builder.lowered(self.polynomial(expr, name))

    def polynomial(self, expr: Any, name: Any) -> Form:
        """The form before its products are lowered. Call it within `naming`."""
        self.builder.name = name
        return self._walkers[self.inside is not None](expr)

    def formula(self, expr: Any, name: Any, own: dict[int, int]) -> Formula:
        """`own` gives the slots of variables that are not the outer model's, by their `id`."""
        recorder = Recorder()

        def term(node: Any) -> int:
            form = self.term_as_affine(node)
            return recorder.affine(form.constant, form.linear)

        walker = self.walker(recorder, lambda v: own[id(v)] if id(v) in own else self.slot(v), term)
        with naming(name):
            return recorder.formula(walker(expr))

    def term(self, node: Any) -> Form:
        """The value of a term's node."""
        if self.frozen:
            self._admit(node.term)
            return Form(float(node()))
        return self.once(node, "value", lambda: self.builder.lowered(node.term._read(self)))

    def once(self, node: Any, aspect: str, read: Callable[[], Any]) -> Any:
        """What `read` gives inside a node's term. Each aspect of a term is read only once."""
        term = node.term
        key = id(term), node.substitution.key, aspect
        if key not in self.terms:
            self._admit(term)
            self.watch.check("reading the model, terms", len(self.terms))
            first = len(self.builder.nodes)
            self._keyed.append(node.substitution)
            with self.entered(term, node.substitution):
                self.terms[key] = term, read()
            added = range(first, len(self.builder.nodes))
            self.nodes_of[key] = [slot for slot in added if slot not in self._claimed]
            self._claimed.update(added)
        return self.terms[key][1]

    def _admit(self, term: BlockData) -> None:
        ownership.require_in_model(term, self.model, self.builder.name)
        if any(term is outer for outer in _ENTERED.get()):
            raise ModelError(
                f"The term '{term.name}' is inside the term '{_ENTERED.get()[-1].name}', and so "
                "is defined by itself. Put a variable in its place there, and tie the two by an "
                "equality."
            )

    def as_affine(self, form: Form, expr: Any) -> Form:
        """`form`, which `expr` was read as, for data that can hold only variables. Unless it is
        affine, a new variable stands in for it, tied to it by an equality."""
        if self.builder.is_affine(form):
            return form
        key = form.signature()
        if key not in self._stand_ins:
            stand_in = StandIn.of(expr, self.inside)
            slot = self.hidden(*stand_in, self.builder.interval(form))
            self._stand_ins[key] = Form(0.0, {slot: 1.0})
            self.constrain(add([self._stand_ins[key], form.scaled(-1.0)]), stand_in, Role.EQUALITY)
        return self._stand_ins[key]

    def hidden(self, name: str, start: float | None = 0.0, interval: Interval = ANYWHERE) -> int:
        """The slot of a new variable that the user does not see."""
        slot = self.builder.variable(interval)
        self.variables[slot] = StandIn(name, start)
        return slot

    def term_as_affine(self, node: Any) -> Form:
        """The same for a term's node, which must not hold the enclosing term's own variables."""
        enclosing: Any = self.inside
        for leaf in filter(enclosing._owns, leaves(node.args)):
            raise ModelError(
                f"The term '{node.term.name}' is inside the term '{enclosing.name}', and holds its "
                f"variable '{leaf.name}'. A term there may hold only outer variables. Write that "
                "part with variables and linear constraints."
            )
        return self.as_affine(self.term(node), node)

    @contextmanager
    def entered(self, term: BlockData, substitution: Substitution) -> Iterator[None]:
        """Meanwhile, what is read is the term's data, and the substitution applies to it."""
        before = self.builder.name, self.inside, self.substitution, self._replacements
        self.builder.name = self.inside = term
        self.substitution = substitution
        token = _ENTERED.set((*_ENTERED.get(), term))
        try:
            with (
                naming(term),
                self.builder.cones_only(False),
                substitution.in_force() as self._replacements,
            ):
                yield
        except ModelError as error:
            if not substitution.pairs:
                raise
            raise ModelError(
                f"{error} ('{term.name}' is read with `{_abridged(substitution)}`.)"
            ) from None
        finally:
            _ENTERED.reset(token)
            self.builder.name, self.inside, self.substitution, self._replacements = before

    def key(self, term: BlockData, reading: Any = None) -> int:
        """The key under which a family files a report for `term._solution`."""
        self.readings.append((term, reading))
        return len(self.readings) - 1

    def constrain(self, body: Form, name: Any, role: Role = Role.INEQUALITY) -> int:
        """Add the row `body <= 0`, or `== 0`, and return its number."""
        self.rows.append(Row(self.builder.lowered(body), role, name))
        return len(self.rows) - 1

    def value(self, expr: Any) -> float:
        """The true value at the variables' current values."""
        function = stack([self.form(expr, expr)])
        graph = self.builder.graph(function.columns)
        x = np.array([current_value(variable) for variable in self.variables.values()])
        point = OpenGraph(graph, Context(np.ones(graph.size))).evaluate(x)
        return float(function(point.values)[0])

    def owner(self, variable: Any) -> BlockData | None:
        """The term whose inner variable it is, if any."""
        component = id(variable.parent_component())
        if component not in self._enclosing:
            self._enclosing[component] = ownership.enclosing_term(variable.parent_block())
        term = self._enclosing[component]
        return ownership.lister(variable) if term is None else term

    def _new_slot(self, variable: Any) -> int | float:
        owner = self.owner(variable)
        if variable.fixed or self.frozen:
            return current_value(variable)
        if owner is not None:
            ownership.require_in_model(owner, self.model, self.builder.name)
        elif (name := ownership.retired(self.model)) and (
            ownership.root_of(variable) is not self.model
        ):
            raise ModelError(
                f"'{self.builder.name}' holds '{variable.name}', which is not on the model: the "
                f"follower '{name}' was deleted or built anew. Write it again with the variables "
                "that the model has now."
            )
        if owner is not None and not (owner._exposed and owner.active):
            raise ModelError(
                f"'{variable.name}' is an inner variable of '{owner.name}', and is used outside "
                f"it. Use {owner.name}.expr for the optimal value, or declare the term with "
                "expose=True, and keep it active, to make a bilevel program."
            )
        low, high = outer_bounds(variable)
        if math.isnan(low) or math.isnan(high):
            raise ModelError(f"A bound of '{variable.name}' is NaN. Give a number, or None.")
        slot = self.builder.variable((low, high))
        self.variables[slot] = variable
        return slot
