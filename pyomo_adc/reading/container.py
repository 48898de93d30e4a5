"""The Pyomo component that holds one term or many, and the registration of a new kind."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NoReturn, TypeVar

import numpy as np
from pyomo.core.base.block import Block, BlockData, IndexedBlock
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.expression import Expression
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.var import Var
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet
from pyomo.util import check_units

from pyomo_adc.errors import ModelError
from pyomo_adc.reading import first_use, markers
from pyomo_adc.reading.changes import set_data
from pyomo_adc.reading.ownership import retire
from pyomo_adc.reading.substitution import Holder
from pyomo_adc.reading.term import TermData, _declare


class Term(Block):
    """A scalar or indexed component of terms. Its keywords go to each term's `_declare`."""

    _scalar: type
    _indexed: type
    _kind: type
    _markers: Sequence[markers.Markers] = ()

    def __new__(cls, *sets: object, **keywords: object) -> Block:
        """Choose the scalar or the indexed class of this kind of term, as Pyomo's components do."""
        first_use.announce()  # pickle calls this too, before it opens what the term holds
        if "ctype" in keywords:  # `Reference` asks for an empty container of this type
            return IndexedBlock(*sets, **keywords)
        if cls is cls._kind:
            cls = cls._indexed if sets else cls._scalar
        return object.__new__(cls)

    def __init__(
        self, *sets: object, name: object = None, doc: object = None, **arguments: object
    ) -> None:
        if any(map(_is_data, sets)):
            raise ModelError(
                f"{self._kind.__name__} takes only index sets by position. Give its data by "
                f"keyword, as in `{next(iter(arguments), 'name')}=...`."
            )
        if isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
            self._is_declared = False
        Block.__init__(self, *sets, ctype=self._kind, name=name, doc=doc, rule=_declare)
        self._arguments = arguments
        if isinstance(self, BlockData):
            self._data[None] = self
            self._index = UnindexedComponent_index

    def __setstate__(self, state: list[Any]) -> None:
        first_use.announce()  # pickle's protocols 0 and 1 do not call `__new__`
        super().__setstate__(state)

    @property
    def expr(self) -> NoReturn:
        """An indexed term has no value of its own. Use ``term[index].expr``."""
        raise AttributeError(
            f"'{self.name}' is indexed, so it has an `expr` for each index. Use "
            f"`{self.local_name}[index].expr`, or declare the term without the index."
        )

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


def _is_data(given: object) -> bool:
    """Whether a positional argument holds a term's data, and so cannot be an index set."""
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given):
        return any(isinstance(entry, ExpressionBase | NumericValue | TermData) for entry in given)
    if isinstance(given, Component):
        return given.ctype in (Var, Expression) or isinstance(given, Term)
    return isinstance(given, ExpressionBase | NumericValue | Holder)


Kind = TypeVar("Kind", bound=type[Term])


def register_term(data: type[TermData]) -> Callable[[Kind], Kind]:
    """Make a subclass of `Term` a Pyomo component, usable as `@model.Name(...)` too.

    `data` is the class of one term. The scalar and the indexed classes are made here.
    """

    def register(kind: Kind) -> Kind:
        metaclass: type = type(kind)
        kind._kind = kind
        kind._ComponentDataClass = data
        data.__doc__ = kind.__doc__  # so that `help(m.risk[1])` is that of its kind
        for attribute, prefix, bases in (
            ("_scalar", "Scalar", (data, kind)),
            ("_indexed", "Indexed", (kind,)),
        ):
            members = {
                "__module__": kind.__module__,
                "__doc__": kind.__doc__,
                "__init__": kind.__init__,
                "display": Block.display,
            }
            made = metaclass(prefix + kind.__name__, bases, members)
            setattr(kind, attribute, made)
            setattr(sys.modules[kind.__module__], made.__name__, made)  # for pickle
        unit_check = {kind: check_units._assert_units_consistent_block}
        first_use.defer(partial(check_units._component_data_handlers.update, unit_check))
        # Sphinx would show the signature of `Term.__new__`, which names no argument.
        parameters = list(inspect.signature(kind.__init__).parameters.values())
        kind.__signature__ = inspect.Signature(parameters[1:])
        summary = (kind.__doc__ or "").partition("\n")[0]  # for `pyomo help --components`
        return ModelComponentFactory.register(summary)(kind)

    return register
