"""The base of every kind of term: a Pyomo block with its own type, which reads itself."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import component_order
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.expr.numvalue import NumericValue
from pyomo.util import check_units

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc

if TYPE_CHECKING:
    from pyomo_adc.reading.reader import Reader


class TermData(BlockData):
    """One term. A kind of term defines `_declare` and `_read`; the rest is optional.

    Its own names start with an underscore, so that all others stay free for the user's components.
    """

    @property
    def expr(self) -> Any:
        """The term's value, for use in objectives, constraints and named expressions."""
        return ADCTerm_SolveWith_prox_adc(self)

    def add_component(self, name: str, val: Any) -> None:
        if name == "expr":
            raise ModelError(f"'{self.name}.expr' stands for the term's value. Use another name.")
        super().add_component(name, val)

    def _declare(self, **arguments: Any) -> None:
        """Store expressions, never rules: after `clone()` a rule still sees the old model."""
        raise NotImplementedError

    def _read(self, reader: Reader) -> Form:
        raise NotImplementedError

    def _constrain(self, reader: Reader) -> None:
        """Add rows to the outer model. It is called for every active term, used or not."""

    def _solution(self, reading: Any, report: Any) -> tuple[list[Any], Any]:
        """Pairs `(variable, value)` and `(constraint, dual)` to load with the final point.

        `reading` is what `_read` gave to `Reader.key`, and `report` what the family filed under it.
        """
        return [], []

    def _unused_solution(self) -> tuple[list[Any], Any]:
        """The same for a term that the model does not use, at the variables' current values."""
        return [], []

    def _value(self) -> float:
        from pyomo_adc.reading.reader import Reader

        with np.errstate(all="ignore"):
            return Reader().value(self.expr)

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
    block._declare(**block.parent_component()._arguments)


class Term(Block):
    """A scalar or indexed component of terms. Its keywords go to each term's `_declare`."""

    _scalar: type
    _indexed: type
    _kind: type

    def __new__(cls, *sets: Any, **keywords: Any) -> Any:
        if cls is cls._kind:
            cls = cls._indexed if sets else cls._scalar
        return object.__new__(cls)

    def __init__(
        self, *sets: Any, name: str | None = None, doc: str | None = None, **arguments: Any
    ) -> None:
        if isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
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
        if not self.is_indexed() or self.index_set().isfinite():
            self._arguments = {}


def register_term(data: type[TermData]) -> Callable[[type], type]:
    """Make a subclass of `Term` a Pyomo component, usable as `@model.Name(...)` too."""

    def register(kind: Any) -> type:
        kind._kind, kind._ComponentDataClass = kind, data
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
