"""Changing a term's data after its declaration."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, ClassVar

from pyomo.core.base.component import Component

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.markers import update_marker
from pyomo_adc.reading.ownership import TermBlock
from pyomo_adc.reading.substitution import Substitution


class Changeable(TermBlock):
    """The part of a term that takes `set_data` and assignment to its arguments.

    Each kind of term names its keywords, and defines `_current` and `_changed`.
    """

    _keywords: ClassVar[Sequence[str]] = ()
    #: The keywords that an assignment changes.
    _assignable: ClassVar[Sequence[str]] = ()
    #: The keywords whose values hold no variables.
    _numbers: ClassVar[Sequence[str]] = ()
    #: What a transformation of the whole model has substituted. `expr` carries it.
    _standing = Substitution()
    _is_declared = True  # False before and during `_declare`

    def set_data(self, **arguments: object) -> None:
        """Replace some of the term's keyword arguments, and keep the others.

        Every expression that holds ``term.expr`` sees the change, so nothing has to be rebuilt.
        Assignment, as in ``term.level = 0.9``, does the same, except for the ``rule``, ``link`` and
        ``inner`` of an ``OptimalValue``.

        Args:
            **arguments: Keywords of the term's declaration, with values or rules as there.

        Raises:
            ModelError: If a keyword is unknown or its value is refused. The term then stays as it
                was. After a transformation such as ``core.scale_model`` has replaced the term's
                variables, only numbers such as ``level`` can be changed.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(initialize=1)
            >>> m.risk = adc.ValueAtRisk(loss=[k * m.x for k in (1, 2, 3, 4)], level=0.75)
            >>> m.cost = pyo.Objective(expr=10 * m.risk.expr)
            >>> pyo.value(m.cost)
            30.0
            >>> m.risk.set_data(level=0.5)
            >>> pyo.value(m.cost)
            20.0
        """
        set_data([self], arguments)

    def __setattr__(self, name: str, value: object) -> None:
        """Treat an assignment to one of the term's arguments as a call of `set_data`."""
        if name in self._assignable and self._is_argument(name, value):
            set_data([self], {name: value})
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        """Give the present value of an assignable argument as an attribute."""
        if name in self._assignable and self._is_declared:
            return self._current()[name]
        return super().__getattr__(name)

    def _is_argument(self, name: str, value: object) -> bool:
        """Whether assigning to one of the `_assignable` names changes the term's data."""
        return self._is_declared or not self.parent_component().is_constructed()

    def _current(self) -> dict[str, Any]:
        """Return the present value of each of the `_assignable` arguments."""
        raise NotImplementedError

    @classmethod
    def _merged(cls, arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments with the changes made, for terms that are still to be declared."""
        return arguments | changes

    def _changed(self, changes: dict[str, Any]) -> AbstractContextManager[None]:
        """Return a context that makes the changes, and undoes what they did to components if its
        body raises."""
        raise NotImplementedError


def set_data(terms: Sequence[Changeable], changes: dict[str, object]) -> None:
    """Change all of the terms or, on an error, none."""
    with ExitStack() as undoing:
        for term in terms:
            _check(term, changes)
            if not term.parent_component().is_constructed():
                term._arguments = term._merged(term._arguments, changes)
                continue
            undoing.enter_context(_attributes_kept(term))
            undoing.enter_context(term._changed(changes))
    for term in terms:
        for name in changes:  # a plain attribute of this name would hide the new value
            if name in term._assignable and term.component(name) is None:
                term.__dict__.pop(name, None)
        update_marker(term)


@contextmanager
def trying(term: Changeable, changes: dict[str, object]) -> Iterator[None]:
    """Make the changes meanwhile. If they touch the term's components, the body must raise."""
    _check(term, changes)
    with _attributes_kept(term, always=True), term._changed(changes):
        yield


def _check(term: Changeable, changes: Mapping[str, object]) -> None:
    """Refuse an unknown keyword, a component of no model, and new expressions for a term whose
    variables were replaced."""
    for name, given in changes.items():
        if name not in term._keywords:
            advice = "Its data cannot be changed, so declare another term."
            if term._keywords:
                advice = f"Give one of: {', '.join(term._keywords)}."
            raise ModelError(f"'{term.name}' has no argument {name!r}. {advice}")
        if isinstance(given, Component) and not given.is_constructed():
            if given.parent_block() is None:
                raise ModelError(
                    f"The {name} of '{term.name}' is a component of no model. Declare it on the "
                    "model, and then give it."
                )
        elif term._standing.pairs and name not in term._numbers:
            raise ModelError(
                f"A transformation has replaced the variables of '{term.name}', so its {name} "
                "cannot be changed. Change the original model, and transform it again."
            )


@contextmanager
def _attributes_kept(term: Changeable, always: bool = False) -> Iterator[None]:
    """Restore the term's plain attributes, those that are neither Pyomo's nor components, if the
    body raises, or `always`."""

    def own() -> dict[str, object]:
        taken = term._Block_reserved_words
        return {k: v for k, v in term.__dict__.items() if k not in taken and k not in term._decl}

    before = own()
    restore = True
    try:
        yield
        restore = always
    finally:
        if restore:
            for name in own():
                del term.__dict__[name]
            term.__dict__.update(before)
