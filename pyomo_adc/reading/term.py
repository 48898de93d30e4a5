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
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.var import Var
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
from pyomo_adc.reading.substitution import Substitution, leaves

#: The `id` of each term whose leaves this thread is listing.
_LISTING: ContextVar[tuple[int, ...]] = ContextVar("listing", default=())


class InnerSolution(NamedTuple):
    """What a term adds to a solution: pairs of a component and a number or an expression."""

    values: Iterable[tuple[Any, Any]] = ()
    duals: Iterable[tuple[Any, float]] = ()
    #: Each variable, its reduced cost, and the sense of the objective that this refers to.
    reduced_costs: Iterable[tuple[Any, float, float]] = ()
    #: The term's own constraints are to be evaluated under it.
    substitution: Substitution = Substitution()


class ScenarioValues(NamedTuple):
    """A term that is a weighted sum over scenarios, taken apart."""

    values: Affine  # a function of slots for each scenario
    weights: Vector


class TermData(Changeable):
    """One term. A kind of term defines `_declare` and `_read`; the rest is optional.

    Its own names start with an underscore, so that all others stay free for the user's components.
    """

    _marker: Sequence[Any] = ()  # in a list, because a block adopts a component assigned to it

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

    def add_component(self, name: str, val: Any) -> None:
        if name == "expr":
            raise ModelError(f"'{self.name}.expr' stands for the term's value. Use another name.")
        super().add_component(name, val)

    def activate(self) -> None:
        super().activate()
        markers.update_marker(self)

    def deactivate(self) -> None:
        super().deactivate()
        markers.update_marker(self)

    def _declare(self, **arguments: Any) -> None:
        """Store expressions, never rules: after `clone()` a rule still sees the old model."""
        raise NotImplementedError

    def _read(self, reader: Reader) -> Form:
        raise NotImplementedError

    def _has_scenarios(self) -> bool:
        """Whether it may stand for its values by scenario, as the loss of a risk term."""
        return False

    def _read_scenarios(self, reader: Reader) -> ScenarioValues:
        raise NotImplementedError

    def _holds(self) -> Iterable[Any]:
        """Its data, as `leaves` takes it. By default a reading finds the variables."""
        reader = Reader()
        with contextlib.suppress(ModelError), reader.entered(self, Substitution()):
            self._read(reader)
        return reader.met

    def _leaves(self) -> list[Any]:
        """The variables and mutable Params in its data, its own included."""
        listing = _LISTING.get()
        if id(self) in listing or not self._is_declared:  # it holds itself, or nothing yet
            return []
        token = _LISTING.set((*listing, id(self)))
        try:
            return leaves(self._holds())
        finally:
            _LISTING.reset(token)

    def _variables(self) -> list[Any]:
        """Its own variables: those declared on it, and those that it lists."""
        declared = self.component_objects(Var, descend_into=SubclassOf(Block))
        return [variable for variable in leaves([*declared, *self._listed]) if self._owns(variable)]

    def _owns(self, leaf: Any) -> bool:
        return leaf.is_variable_type() and owner(leaf) is self

    def _inputs(self) -> list[Any]:
        """Those of the leaves that its value depends on."""
        return [x for x in self._leaves() if not self._owns(x)]

    def _constrain(self, reader: Reader) -> None:
        """Add rows to the outer model. It is called for every active term, used or not."""

    def _solution(self, reading: Any, report: Any) -> InnerSolution:
        """What to load with the final point.

        `reading` is what `_read` gave to `Reader.key`, and `report` what the family filed under it.
        """
        return InnerSolution()

    def _constraints_at(self, reading: Any, rows: Sequence[int]) -> list[Any]:
        """The user's constraints behind some of its own rows."""
        return []

    def _unused_solution(self) -> InnerSolution:
        """The same for a term that the model does not use, at the variables' current values."""
        return InnerSolution()

    def _value(self) -> float:
        """Its value at the variables' current values, with no substitution."""
        with np.errstate(all="ignore"):
            return Reader().value(ADCTerm_SolveWith_prox_adc(self))

    def _range(self, reader: Reader) -> tuple[float, float]:
        """Bounds on its value, wherever it has one within the variables' bounds."""
        return -math.inf, math.inf

    @contextlib.contextmanager
    def _frozen(self, substitution: Substitution | None = None) -> Iterator[Reader]:
        """A reader of its data at the variables' current values."""
        reader = Reader(frozen=True)
        with np.errstate(all="ignore"), reader.entered(self, substitution or Substitution()):
            yield reader

    def _like(self) -> Any:
        """An expression that has the term's units."""
        return 1.0

    def _given(self, argument: Any, *before_index: Any) -> Any:
        """An argument's value for this term: a rule is called with `(parent, *index)`."""
        if not callable(argument) or isinstance(argument, Component | NumericValue):
            return argument
        index = self.index() if self.parent_component().is_indexed() else ()
        index = index if isinstance(index, tuple) else (index,)
        return argument(self.parent_block(), *before_index, *index)

    def _given_number(self, argument: Any, name: str) -> Any:
        """The same for a number, which may also be given by index."""
        argument = self._given(argument)
        by_index = isinstance(argument, Component) and argument.is_indexed()
        if by_index or isinstance(argument, Mapping) or hasattr(argument, "axes"):
            try:
                return argument[self.index()]
            except KeyError:
                raise ModelError(f"The {name} has no entry for '{self.name}'. Add one.") from None
        return argument


def _declare(block: TermData, *index: Any) -> None:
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
    _markers: Sequence[Any] = ()

    def __new__(cls, *sets: Any, **keywords: Any) -> Any:
        if "ctype" in keywords:  # `Reference` asks for an empty container of this type
            return IndexedBlock(*sets, **keywords)
        if cls is cls._kind:
            cls = cls._indexed if sets else cls._scalar
        return object.__new__(cls)

    def __init__(
        self, *sets: Any, name: str | None = None, doc: str | None = None, **arguments: Any
    ) -> None:
        if isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
            self._is_declared = False
        Block.__init__(self, *sets, ctype=self._kind, name=name, doc=doc, rule=_declare)
        self._arguments = arguments
        if isinstance(self, BlockData):
            self._data[None] = self
            self._index = UnindexedComponent_index

    def construct(self, data: Any = None) -> None:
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
            self[index]
        self.__dict__.pop("_dae_missing_idx", None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_parent" and self._markers:
            self._move(value)
        elif name in self._ComponentDataClass._assignable and not isinstance(self, BlockData):
            self.set_data(**{name: value})
            self.__dict__[name] = None if isinstance(value, FunctionType) else value
        else:
            super().__setattr__(name, value)

    def __delitem__(self, index: Any) -> None:
        term = self._data.get(index) if isinstance(index, Hashable) else None
        if term is not None and term._exposed:
            retire(term, term.name)
            markers.remove_marker(term)
        super().__delitem__(index)

    def _move(self, parent: Any) -> None:
        """Pyomo tells a component that it is added, deleted or copied only by setting `_parent`."""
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
        if not self.is_indexed():
            return False
        indices = self.index_set()
        return not indices.isfinite() or any(s.ctype is ContinuousSet for s in indices.subsets())


def register_term(data: type[TermData]) -> Callable[[type], type]:
    """Make a subclass of `Term` a Pyomo component, usable as `@model.Name(...)` too."""

    def register(kind: Any) -> type:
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
            made = type(kind)(prefix + kind.__name__, bases, members)
            setattr(kind, attribute, made)
            setattr(sys.modules[kind.__module__], made.__name__, made)  # for pickle
        component_order.display_items.append(kind)
        component_order.display_name[kind] = f"{kind.__name__} terms"
        check_units._component_data_handlers[kind] = check_units._assert_units_consistent_block
        return ModelComponentFactory.register(kind.__doc__ or "")(kind)

    return register
