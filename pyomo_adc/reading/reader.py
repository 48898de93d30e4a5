"""One reading of a model: Pyomo's variables become slots, and its expressions forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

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
from pyomo_adc.reading.components import current_value, variable_bounds
from pyomo_adc.reading.fixed import TOLERANCE, Leeways, fixed_value, is_inexact, unit_of
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc as TermNode
from pyomo_adc.reading.ownership import TermBlock
from pyomo_adc.reading.shared_sums import SharedSums
from pyomo_adc.reading.substitution import Expr, Substitution, leaves, replaced
from pyomo_adc.reading.walker import Tally, Walker
from pyomo_adc.watch import Watch

LONGEST_PIECE = 120  # characters of an expression in a message
CLOCK_INTERVAL = 16_384  # variables met between two looks at the clock

Aspect = TypeVar("Aspect")

#: The terms whose data this thread is reading, outermost first. A value starts a new reader.
_ENTERED: ContextVar[tuple[BlockData, ...]] = ContextVar("entered", default=())


@contextmanager
def naming(component: object) -> Iterator[None]:
    """Turn an algebra's refusal into a `ModelError` that names the component and the piece."""
    try:
        yield
    except Unreadable as error:
        piece = "" if error.piece is None else f"`{_abridged(error.piece)}` in "
        raise ModelError(f"Cannot use {piece}'{component}'. {error}") from None


def _abridged(piece: object) -> str:
    """Return an expression as text that is short enough for a message."""
    try:
        text = str(piece)
    except RecursionError:
        text = type(piece).__name__
    return text if len(text) <= LONGEST_PIECE else f"{text[:LONGEST_PIECE]}..."


def _current(expr: NumericValue) -> float | None:
    """Return an expression's value at the variables' current values, if there is one."""
    try:
        return expr(exception=False)
    except (ModelError, ArithmeticError, ValueError):
        return None


class StandIn(NamedTuple):
    """A variable that the reader adds and the user does not see, with its starting value."""

    name: str
    value: float | None

    def __str__(self) -> str:
        return self.name


class Reader:
    """Reads Pyomo expressions into the nodes of one `Builder`, and collects the variables and rows
    met.

    Each term reads itself through this object. With `frozen`, every outer variable counts as fixed
    at its current value.
    """

    def __init__(
        self, watch: Watch | None = None, frozen: bool = False, tolerance: float = TOLERANCE
    ) -> None:
        """`tolerance` is the relative error that is forgiven in a fixed variable's value."""
        self.watch = watch or Watch()
        self.builder = Builder()
        self.frozen = frozen
        self.variables: dict[int, VarData | StandIn] = {}  # by slot
        self.rows: list[Row] = []
        self.followers: dict[int, Any] = {}  # as in `Statement`
        self.levels: dict[int, Any] = {}  # as in `Statement`
        self.is_evaluating = False  # whether `value` is reading, so that a level is a number
        self.required: dict[type, Any] = {}  # as in `Statement`, but each by its class
        self.model: BlockData | None = None  # if it is known, every term must belong to it
        #: By the number that `key` gave: the term, and what it wants back with its report.
        self.readings: list[tuple[BlockData, object]] = []
        #: A term is read once for each substitution that it is met with.
        self.terms: dict[Hashable, tuple[BlockData, Any]] = {}
        #: The slots that each of those readings added, less those of the terms inside it.
        self.nodes_of: dict[Hashable, list[int]] = {}
        self.shared: dict[Hashable, Any] = {}  # what terms with equal data work out only once
        self._stand_ins: dict[Hashable, Form] = {}
        self._claimed: set[int] = set()
        self._keyed: list[Substitution] = []  # kept, since keys hold the `id` of their parts
        self.inside: BlockData | None = None
        self.substitution = Substitution()  # the one in force, inside a term
        self.met: list[VarData] = []  # every variable, fixed ones too
        self._replacements: dict[int, Expr] = {}
        self._slots: dict[int, int | float] = {}
        self._enclosing: dict[int, TermBlock | None] = {}
        self._admitted: set[int] = set()  # the `id` of each follower whose variables may be used
        self._calls = 0
        self._tally = Tally()
        self.inexact_unit = 0.0  # as in `Problem`
        self._tolerance = tolerance
        self._unit: float | None = None  # of absolute errors, once a fixed variable has been met
        self._leeways: dict[Hashable, Leeways] = {}  # by substitution
        # The outer model and the terms' data each have a walker, with caches of its own.
        self._walkers = [self.walker(self.builder, self.slot) for _ in range(2)]

    def walker(
        self,
        algebra: Algebra,
        slot: Callable[[VarData], int | float],
        term: Callable[[TermNode], object] | None = None,
    ) -> Walker:
        """Make a walker that applies this reader's substitution. `slot` reads a variable, and
        `term` a term's node."""
        return Walker(
            algebra, slot, term or self.term, self.watch.check, self.substituted, self._tally
        )

    def substituted(self, expr: Expr) -> Expr:
        """Return `expr` under the substitution that is in force."""
        return replaced(expr, self._replacements)

    def slot(self, variable: VarData) -> int | float:
        """Return a variable's slot as an int or, if it is fixed, its value as a float."""
        self._calls += 1
        if not self._calls % CLOCK_INTERVAL:
            self.watch.check("reading the model, variables met", self._calls)
        found = self._slots.get(id(variable))
        if found is None:
            found = self._slots[id(variable)] = self._new_slot(variable)
            self.met.append(variable)
        return found

    def form(self, expr: Expr, name: object) -> Form:
        """Read an expression as an affine function of slots. `name` is the component that a refusal
        names."""
        with naming(name):
            return self._lowered(self.polynomial(expr, name))

    def _lowered(self, form: Form) -> Form:
        """The form without products, whose curvature no shared sum's variable hides."""
        shared = self._walkers[0].shared
        return self.builder.lowered(shared.copied_back(form) if shared else form)

    def polynomial(self, expr: Expr, name: object) -> Form:
        """Read an expression as a form that may still hold products of slots. Call it within
        `naming`."""
        self.builder.name = name
        return self._walkers[self.inside is not None](expr)

    def formula(
        self,
        expr: Expr,
        name: object,
        own: dict[int, int],
        outer: Callable[[VarData], int | float] | None = None,
    ) -> Formula:
        """Record an expression as a `Formula`, which adds no nodes for its operations.

        `own` gives the slots of variables that are not the outer model's, by their `id`. `outer`
        reads the others, in place of `slot`.
        """
        recorder = Recorder()
        slot = outer or self.slot

        def term(node: TermNode) -> int:
            form = self.term_as_affine(node)
            return recorder.affine(form.constant, form.linear)

        walker = self.walker(recorder, lambda v: own[id(v)] if id(v) in own else slot(v), term)
        with naming(name):
            return recorder.formula(walker(expr))

    def term(self, node: NumericValue) -> Form:
        """Read the value of a term's node. For a frozen reader that is a constant."""
        if self.frozen:
            self.admit(node.term)
            return Form(float(node()))
        return self.once(node, "value", lambda: self.builder.lowered(node.term._read(self)))

    def once(self, node: NumericValue, aspect: str, read: Callable[[], Aspect]) -> Aspect:
        """Call `read` inside a node's term, and keep the result.

        Each `aspect` of a term, such as its value or its scenarios, is read once for each
        substitution.
        """
        term = node.term
        key = id(term), node.substitution.key, aspect
        if key not in self.terms:
            self.admit(term)
            self.watch.check("reading the model, terms", len(self.terms))
            first = len(self.builder.nodes)
            self._keyed.append(node.substitution)
            with self.entered(term, node.substitution):
                self.terms[key] = term, read()
            added = range(first, len(self.builder.nodes))
            self.nodes_of[key] = [slot for slot in added if slot not in self._claimed]
            self._claimed.update(added)
        return self.terms[key][1]

    def admit(self, term: BlockData) -> None:
        """Refuse a term that is not on the model, or that is defined by itself."""
        ownership.require_in_model(term, self.model, self.builder.name)
        if any(term is outer for outer in _ENTERED.get()):
            raise ModelError(
                f"The term '{term.name}' is inside the term '{_ENTERED.get()[-1].name}', and so "
                "is defined by itself. Put a variable in its place there, and tie the two by an "
                "equality."
            )

    def as_affine(self, form: Form, expr: Expr) -> Form:
        """Return `form` if it is affine in the variables, and else a new variable `t` with the row
        `t == form`.

        This serves data that can hold only variables. `expr` is what was read as `form`.
        """
        if self.builder.is_affine(form):
            return form
        return self._stand_in(form, expr, self.inside, partial(_current, expr))

    def share_long_sums(self) -> None:
        """From now on, give a stand-in to each linear sum that the outer model copies often."""

        def define(form: Form, expr: Expr) -> Form:
            if not self.builder.is_affine(form):
                return form
            return self._stand_in(form, expr, self.builder.name, partial(self._start_of, form))

        self._walkers[0].shared = SharedSums(define)

    def _start_of(self, form: Form) -> float | None:
        """The value of an affine form where a solve starts: a missing value counts as zero, and
        each is moved within its bounds. It is None if all values are missing."""
        given = np.array([self.variables[slot].value for slot in form.linear], dtype=float)
        is_given = np.isfinite(given)
        if not is_given.any():
            return None
        ends = np.array([self.builder.nodes[slot].interval for slot in form.linear])
        x = np.clip(np.where(is_given, given, 0.0), *ends.T)
        return form.constant + float(x @ list(form.linear.values()))

    def _stand_in(
        self, form: Form, expr: Expr, component: object, start: Callable[[], float | None]
    ) -> Form:
        """The variable `t` with the row `t == form`. Equal forms share one.

        Both have the same object as their name, by which `reformulate/stand_ins.py` knows them.
        """
        key = form.signature()
        if key not in self._stand_ins:
            name = f"the value of `{_abridged(expr)}` in {component}"
            slot = self.hidden(name, start(), self.builder.interval(form))
            self._stand_ins[key] = Form(0.0, {slot: 1.0})
            body = add([self._stand_ins[key], form.scaled(-1.0)])
            self.constrain(body, self.variables[slot], Role.EQUALITY)
        return self._stand_ins[key]

    def hidden(self, name: str, start: float | None = 0.0, interval: Interval = ANYWHERE) -> int:
        """Add a variable that the user does not see, and return its slot."""
        slot = self.builder.variable(interval)
        self.variables[slot] = StandIn(name, start)
        return slot

    def term_as_affine(self, node: TermNode) -> Form:
        """Apply `as_affine` to a term inside another. It must not hold the enclosing term's own
        variables."""
        enclosing: BlockData = self.inside
        for leaf in filter(enclosing._holds_within, leaves(node.args)):
            raise ModelError(
                f"The term '{node.term.name}' is inside the term '{enclosing.name}', and holds its "
                f"variable '{leaf.name}'. Only an OptimalValue that is declared on that term, and "
                "is not stacked, may. Write it as one, or with variables and constraints."
            )
        return self.as_affine(self.term(node), node)

    @contextmanager
    def as_part_of(self, term: BlockData) -> Iterator[None]:
        """Meanwhile, count what is read as the data of a term that holds the one at hand."""
        before, self.inside = self.inside, term
        try:
            yield
        finally:
            self.inside = before

    @contextmanager
    def entered(self, term: BlockData, substitution: Substitution) -> Iterator[None]:
        """Meanwhile, read expressions as the term's data: the substitution applies to them, and
        refusals name the term."""
        before = self.builder.name, self.inside, self.substitution, self._replacements
        self.builder.name = term
        self.inside = term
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

    def key(self, term: BlockData, reading: object = None) -> int:
        """Return a new key, under which a family files its report. `term._solution` later gets
        `reading` and that report."""
        self.readings.append((term, reading))
        return len(self.readings) - 1

    def leeway(self, *sides: Expr, is_constant: bool = False) -> float:
        """The leeway of the constraint with these sides, which must be the last that was read."""
        leeway = self.fixed_leeway(*sides, is_constant=is_constant) if self._tally.count else 0.0
        self._tally.count = 0
        return leeway

    def fixed_leeway(self, *sides: Expr, is_constant: bool = False) -> float:
        """The leeway of any constraint whose fixed variables have been read. It takes a walk."""
        if self._unit is None:
            return 0.0
        key = self.substitution.key
        if key not in self._leeways:
            self._leeways[key] = Leeways(self.walker, self._unit, self._tolerance)
        return self._leeways[key].of(*sides, is_constant=is_constant)

    def constrain(self, body: Form, name: object, role: Role = Role.INEQUALITY) -> int:
        """Add the row `body <= 0`, or `== 0`, and return its number."""
        self.rows.append(Row(self._lowered(body), role, name))
        return len(self.rows) - 1

    def value(self, expr: Expr) -> float:
        """Return the true value of an expression at the variables' current values."""
        self.is_evaluating = True
        function = stack([self.form(expr, expr)])
        graph = self.builder.graph(function.columns)
        x = np.array([current_value(variable) for variable in self.variables.values()])
        point = OpenGraph(graph, Context(np.ones(graph.size))).evaluate(x)
        return float(function(point.values)[0])

    def owner(self, variable: VarData) -> TermBlock | None:
        """Return what `ownership.owner` does, with one search of the blocks for each indexed
        variable."""
        component = id(variable.parent_component())
        if component not in self._enclosing:
            self._enclosing[component] = ownership.enclosing_term(variable.parent_block())
        term = self._enclosing[component]
        return ownership.lister(variable) if term is None else term

    def _new_slot(self, variable: VarData) -> int | float:
        """Return a new slot for a variable that is met for the first time, or its value if it is
        fixed."""
        owner = self.owner(variable)
        if variable.fixed:
            if self._unit is None:
                self._unit = unit_of(ownership.root_of(variable))
            value = fixed_value(variable, self._unit)
            if is_inexact(variable):
                self.inexact_unit = self._unit
            return value
        if self.frozen:
            return current_value(variable)
        self._admit_variable(variable, owner)
        low, high = variable_bounds(variable)
        if math.isnan(low) or math.isnan(high):
            raise ModelError(f"A bound of '{variable.name}' is NaN. Give a number, or None.")
        slot = self.builder.variable((low, high))
        self.variables[slot] = variable
        return slot

    def _admit_variable(self, variable: VarData, owner: TermBlock | None) -> None:
        """Refuse a deleted follower's variable, and an inner one that its term does not expose."""
        if id(owner) in self._admitted:
            return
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
        if owner is not None:
            self._admitted.add(id(owner))
