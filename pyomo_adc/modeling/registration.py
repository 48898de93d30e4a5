"""Registering a kind of term that users look up with `help`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TypeVar

from pyomo.core.base.component import ModelComponentFactory

from pyomo_adc.reading.term import Term, TermData, register_term

Kind = TypeVar("Kind", bound=type[Term])


def public_term(data: type[TermData]) -> Callable[[Kind], Kind]:
    """Apply `register_term`, and pass the docstring on to the classes that instances really have.

    So `help(m.risk)` and `help(m.risk[1])` open with the same text as `help(adc.ValueAtRisk)`.
    """

    def register(kind: Kind) -> Kind:
        register_term(data)(kind)
        for generated in (kind._scalar, kind._indexed, data):
            generated.__doc__ = kind.__doc__
        # Sphinx would show the signature of `Term.__new__`, which names no argument.
        parameters = list(inspect.signature(kind.__init__).parameters.values())
        kind.__signature__ = inspect.Signature(parameters[1:])
        summary = (kind.__doc__ or "").partition("\n")[0]  # for `pyomo help --components`
        ModelComponentFactory.register(summary)(kind)
        return kind

    return register
