"""The base of every kind of term: a Pyomo block with its own type, which reads itself."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import component_order
from pyomo.core.base.block import Block, BlockData, IndexedBlock, SubclassOf
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet
from pyomo.util import check_units

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form
from pyomo_adc.reading import markers
from pyomo_adc.reading.changes import Changeable, set_data
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc
from pyomo_adc.reading.ownership import owner, retire
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Expr, Leaf, Substitution, leaves

#: The `id` of each term whose leaves this thread is listing.
_LISTING: ContextVar[tuple[int, ...]] = ContextVar("listing", default=())


class InnerSolution(NamedTuple):
    """What a term adds to a solution: the values, duals and reduced costs of its own components."""

    values: Iterable[tuple[Leaf, float]] = ()
    duals: Iterable[tuple[ConstraintData, float]] = ()
    #: Each variable, its reduced cost, and the sense of the objective that this refers to.
    reduced_costs: Iterable[tuple[VarData, float, float]] = ()
    #: The term's own constraints are to be evaluated under it.
    substitution: Substitution = Substitution()


class ScenarioValues(NamedTuple):
    """A term `sum_s weights[s] * values[s]`, taken apart by scenario."""

    values: Affine  # a function of slots for each scenario
    weights: Vector


class TermData(Changeable):
    """One term. A kind of term defines `_declare` and `_read`; the rest is optional.

    Its own names start with an underscore, so that all others stay free for the user's components.
    """

    #: The marker is kept in a list, because a block adopts a component assigned to it.
    _marker: Sequence[ConstraintData] = ()

    @property
    def expr(self) -> NumericValue:
        """The term's value, as a Pyomo expression for objectives, constraints and other terms.

        It is a function of the outer variables and mutable Params in the term's data, and follows
        later changes to the term. ``pyo.value`` gives its true value at the variables' current
        values. Of an indexed term, use ``term[index].expr``. Solvers other than ``prox_adc`` refuse
        a model that holds it, until ``adc.majorize`` or ``adc.exact`` is applied.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(initialize=1)
            >>> m.risk = adc.ValueAtRisk(loss=[k * m.x for k in (1, 2, 3, 4)], level=0.75)
            >>> m.limit = pyo.Constraint(expr=m.risk.expr <= 5)
            >>> pyo.value(m.risk.expr)
            3.0
        """
        return ADCTerm_SolveWith_prox_adc(self, self._standing)

    def add_component(self, name: str, val: Component) -> None:
        """Add a component as any block does. The name ``expr`` is refused."""
        if name == "expr":
            raise ModelError(f"'{self.name}.expr' stands for the term's value. Use another name.")
        super().add_component(name, val)

    def activate(self) -> None:
        """Activate the term. An exposed follower then constrains the model again."""
        super().activate()
        markers.update_marker(self)

    def deactivate(self) -> None:
        """Deactivate the term. An exposed follower then stops constraining the model."""
        super().deactivate()
        markers.update_marker(self)

    def _declare(self, **arguments: Any) -> None:
        """Check and store the keyword arguments.

        Store expressions and never rules, since after `clone()` a rule still sees the old model.
        """
        raise NotImplementedError

    def _read(self, reader: Reader) -> Form:
        """Add the term's nodes to the reader's builder, and return its value as a function of
        slots."""
        raise NotImplementedError

    def _has_scenarios(self) -> bool:
        """Whether it may stand for its values by scenario, as the loss of a risk term."""
        return False

    def _read_scenarios(self, reader: Reader) -> ScenarioValues:
        """Read the term's value in each scenario. It is called only if `_has_scenarios`."""
        raise NotImplementedError

    def _holds(self) -> Iterable[object]:
        """Return the term's data, as `leaves` takes it. By default the term is read to find its
        variables."""
        reader = Reader()
        with contextlib.suppress(ModelError), reader.entered(self, Substitution()):
            self._read(reader)
        return reader.met

    def _leaves(self) -> list[Leaf]:
        """Return the variables and mutable Params in the term's data, its own variables
        included."""
        listing = _LISTING.get()
        if id(self) in listing or not self._is_declared:  # it holds itself, or nothing yet
            return []
        token = _LISTING.set((*listing, id(self)))
        try:
            return leaves(self._holds())
        finally:
            _LISTING.reset(token)

    def _variables(self) -> list[VarData]:
        """Return the term's own variables: those declared on it, and those that it lists in
        `inner=`."""
        declared = self.component_objects(Var, descend_into=SubclassOf(Block))
        return [variable for variable in leaves([*declared, *self._listed]) if self._owns(variable)]

    def _owns(self, leaf: Leaf) -> bool:
        """Whether a leaf is one of the term's own variables."""
        return leaf.is_variable_type() and owner(leaf) is self

    def _inputs(self) -> list[Leaf]:
        """Return the outer variables and mutable Params that the term's value depends on."""
        return [x for x in self._leaves() if not self._owns(x)]

    def _constrain(self, reader: Reader) -> None:
        """Add rows to the outer model. It is called for every active term, used or not."""

    def _solution(self, reading: Any, report: Any) -> InnerSolution:
        """Return what to load into the term's own components with the final point.

        `reading` is what `_read` gave to `Reader.key`, and `report` is what the family filed under
        that key. Each kind of term chooses their types.
        """
        return InnerSolution()

    def _constraints_at(self, reading: Any, rows: Sequence[int]) -> list[ConstraintData]:
        """Return the user's constraints behind some rows of the term's inner problem."""
        return []

    def _unused_solution(self) -> InnerSolution:
        """Return what to load into a term that the model does not use, at the variables' current
        values."""
        return InnerSolution()

    def _value(self) -> float:
        """Return the term's true value at the variables' current values, with no substitution."""
        with np.errstate(all="ignore"):
            return Reader().value(ADCTerm_SolveWith_prox_adc(self))

    def _range(self, reader: Reader) -> tuple[float, float]:
        """Return bounds on the term's value, wherever it has one within the variables' bounds."""
        return -math.inf, math.inf

    @contextlib.contextmanager
    def _frozen(self, substitution: Substitution | None = None) -> Iterator[Reader]:
        """Yield a reader of the term's data that takes the outer variables at their current
        values."""
        reader = Reader(frozen=True)
        with np.errstate(all="ignore"), reader.entered(self, substitution or Substitution()):
            yield reader

    def _like(self) -> Expr:
        """Return an expression that has the term's units."""
        return 1.0

    def _given(self, argument: object, *before_index: object) -> Any:
        """Return an argument's value for this term. A rule is called with `(parent, *before_index,
        *index)`."""
        if not callable(argument) or isinstance(argument, Component | NumericValue):
            return argument
        index = self.index() if self.parent_component().is_indexed() else ()
        index = index if isinstance(index, tuple) else (index,)
        return argument(self.parent_block(), *before_index, *index)

    def _given_number(self, argument: object, name: str) -> Any:
        """Do as `_given` does for a number, which may also come by index from a dict, a Param or a
        Series."""
        given = self._given(argument)
        by_index = isinstance(given, Component) and given.is_indexed()
        if by_index or isinstance(given, Mapping) or hasattr(given, "axes"):
            try:
                return given[self.index()]
            except KeyError:
                raise ModelError(f"The {name} has no entry for '{self.name}'. Add one.") from None
        return given


def _declare(block: TermData, *index: Hashable) -> None:
    """Declare one term from its component's keyword arguments. This is the rule of every `Term`
    block."""
    arguments = block.parent_component()._arguments
    if not arguments:
        raise ModelError(
            f"'{block.name}' was not in the index set when its terms were declared. Declare them "
            "again on the whole set."
        )
    block._is_declared = False
    block._declare(**arguments)
    del block._is_declared
    markers.update_marker(block)


class Term(Block):
    """A scalar or indexed component of terms. Its keywords go to each term's `_declare`."""

    _scalar: type
    _indexed: type
    _kind: type
    _markers: Sequence[markers.Markers] = ()

    def __new__(cls, *sets: object, **keywords: object) -> Block:
        """Choose the scalar or the indexed class of this kind of term, as Pyomo's components do."""
        if "ctype" in keywords:  # `Reference` asks for an empty container of this type
            return IndexedBlock(*sets, **keywords)
        if cls is cls._kind:
            cls = cls._indexed if sets else cls._scalar
        return object.__new__(cls)

    def __init__(
        self, *sets: object, name: object = None, doc: object = None, **arguments: object
    ) -> None:
        if isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
            self._is_declared = False
        Block.__init__(self, *sets, ctype=self._kind, name=name, doc=doc, rule=_declare)
        self._arguments = arguments
        if isinstance(self, BlockData):
            self._data[None] = self
            self._index = UnindexedComponent_index

    def construct(self, data: Mapping[Hashable, object] | None = None) -> None:
        """Declare the terms. If an argument is refused, the component is taken off its block
        again."""
        try:
            super().construct(data)
        except ModelError:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        if not self._may_grow():
            self._arguments = {}

    def set_data(self, **arguments: object) -> None:
        """Replace some of the keyword arguments of the term, or of each member if it is indexed.

        Every expression that holds a member's ``expr`` sees the change, so nothing has to be
        rebuilt. To change one member alone, call ``term[index].set_data``.

        Args:
            **arguments: Keywords of the term's declaration, with values, rules or dicts by index
                as there. Those left out stay as they were.

        Raises:
            ModelError: If a keyword is unknown, or any member refuses its value. No member is
                then changed.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(initialize=1)
            >>> losses = [k * m.x for k in (1, 2, 3, 4)]
            >>> m.risk = adc.ValueAtRisk(["low", "high"], loss=losses, level=0.5)
            >>> m.risk.set_data(level={"low": 0.25, "high": 0.75})
            >>> [pyo.value(term.expr) for term in m.risk.values()]
            [1.0, 3.0]
        """
        set_data(list(self.values()), arguments)
        if self._arguments:
            self._arguments = self._ComponentDataClass._merged(self._arguments, arguments)

    def update_after_discretization(self) -> None:
        """Declare the terms at the points that `pyomo.dae` has added."""
        for index in self.index_set():
            self[index]  # looking a member up declares it
        self.__dict__.pop("_dae_missing_idx", None)

    def __setattr__(self, name: str, value: Any) -> None:
        """Take the markers along to a new parent, and pass an assigned argument on to every
        member."""
        if name == "_parent" and self._markers:
            self._move(value)
        elif name in self._ComponentDataClass._assignable and not isinstance(self, BlockData):
            self.set_data(**{name: value})
            self.__dict__[name] = None if isinstance(value, FunctionType) else value
        else:
            super().__setattr__(name, value)

    def __delitem__(self, index: object) -> None:
        """Delete a member, and its marker with it."""
        term = self._data.get(index) if isinstance(index, Hashable) else None
        if term is not None and term._exposed:
            retire(term, term.name)
            markers.remove_marker(term)
        super().__delitem__(index)

    def _move(self, parent: Callable[[], BlockData] | None) -> None:
        """Set the weak reference `_parent`, and move or renew the markers.

        Pyomo tells a component that it is added, deleted or copied only by setting that attribute.
        """
        before = self.parent_block()
        self.__dict__["_parent"] = parent
        if before is not None and before.component(self.local_name) is not None:
            self._markers = ()  # this is a copy, and they are the original's
            for term in self.values():
                term._marker = ()
                markers.update_marker(term)
            return
        if before is not None:
            retire(before, self.local_name)
        markers.move_markers(self, self.parent_block())

    def _may_grow(self) -> bool:
        """Whether members may be added later, so that the arguments must be kept to declare
        them."""
        if not self.is_indexed():
            return False
        indices = self.index_set()
        return not indices.isfinite() or any(s.ctype is ContinuousSet for s in indices.subsets())


def register_term(data: type[TermData]) -> Callable[[type], type]:
    """Make a subclass of `Term` a Pyomo component, usable as `@model.Name(...)` too.

    `data` is the class of one term. The scalar and the indexed classes are made here.
    """

    def register(kind: type[Term]) -> type:
        metaclass: type = type(kind)
        kind._kind = kind
        kind._ComponentDataClass = data
        for attribute, prefix, bases in (
            ("_scalar", "Scalar", (data, kind)),
            ("_indexed", "Indexed", (kind,)),
        ):
            members = {
                "__module__": kind.__module__,
                "__init__": kind.__init__,
                "display": Block.display,
            }
            made = metaclass(prefix + kind.__name__, bases, members)
            setattr(kind, attribute, made)
            setattr(sys.modules[kind.__module__], made.__name__, made)  # for pickle
        component_order.display_items.append(kind)
        component_order.display_name[kind] = f"{kind.__name__} terms"
        check_units._component_data_handlers[kind] = check_units._assert_units_consistent_block
        return ModelComponentFactory.register(kind.__doc__ or "")(kind)

    return register
