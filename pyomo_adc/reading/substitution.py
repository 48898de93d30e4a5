"""The leaves of expressions, and other expressions put in their place."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue, is_fixed, polynomial_degree, value
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.pyomoobject import PyomoObject

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.formula import Unreadable

#: What may stand in an expression. Pyomo leaves a constant as a plain number.
Expr: TypeAlias = NumericValue | float
#: A leaf of an expression whose value can change. A Param must be mutable to be one.
Leaf: TypeAlias = VarData | ParamData


class Holder:
    """Data of a term that is no expression, but may hold some."""

    def _holds(self) -> Iterable[object]:
        """Return the expressions, components and other holders in it, or collections of these."""
        raise NotImplementedError


def leaves(held: Iterable[Any]) -> list[Leaf]:
    """Return the variables and mutable Params in `held`, each once and in the order met.

    It takes whatever a `Holder` may hold, passes over anything else, and uses no recursion.
    """
    found: dict[int, Leaf] = {}
    entered: dict[int, object] = {}  # the objects are kept, so that no `id` is used twice
    stack = [iter(held)]
    numbers = native_numeric_types
    while stack:
        for piece in stack[-1]:
            if piece.__class__ is MonomialTermExpression and piece.args[0].__class__ in numbers:
                piece = piece.args[1]
            if piece.__class__ in numbers or id(piece) in found or id(piece) in entered:
                continue
            children = _children(piece)
            if children is not None:
                entered[id(piece)] = piece
                stack.append(iter(children))
                break
            if _can_change(piece):
                found[id(piece)] = piece
        else:
            stack.pop()
    return list(found.values())


def _children(piece: object) -> Iterable[object] | None:
    """Return the parts of an expression, a holder or a collection, and None for anything else."""
    if isinstance(piece, PyomoObject):
        if isinstance(piece, IndexedComponent) and piece.is_indexed():
            return piece.values()
        return piece.args if piece.is_expression_type() else None
    if isinstance(piece, Holder):
        return piece._holds()
    if isinstance(piece, Mapping):
        return piece.values()
    if isinstance(piece, np.ndarray):
        return piece.flat if piece.dtype == object else None
    return piece if isinstance(piece, list | tuple) else None


def _can_change(piece: object) -> bool:
    """Whether it is a variable or a mutable Param."""
    if not isinstance(piece, NumericValue):
        return False
    return piece.is_variable_type() or (piece.is_parameter_type() and not piece.is_constant())


@contextmanager
def holding(values: Iterable[tuple[Leaf, object]]) -> Iterator[None]:
    """Give variables and Params other values meanwhile, with no checks and no change to their stale
    flags."""
    values = list(values)
    before = [(leaf, leaf._value) for leaf, _ in values]
    try:
        for leaf, number in values:
            leaf._value = number
        yield
    finally:
        for leaf, number in before:
            leaf._value = number


class Substitution(NamedTuple):
    """Pairs of a variable or Param and the expression that stands in its place."""

    pairs: tuple[tuple[Leaf, Expr], ...] = ()

    def __str__(self) -> str:
        return ", ".join(f"{leaf} := {replacement}" for leaf, replacement in self.pairs)

    @property
    def key(self) -> Hashable:
        """A key that is equal for substitutions that put the same objects in the same places."""
        return frozenset((id(leaf), id(replacement)) for leaf, replacement in self.pairs)

    def by_id(self) -> dict[int, Expr]:
        """Return the replacements, by the `id` of the leaf that each replaces."""
        return {id(leaf): replacement for leaf, replacement in self.pairs}

    def require_affine(self, term: BlockData) -> None:
        """Refuse a replacement that is not affine, since `f(g(x))` need not be convex for a convex
        `f` unless `g` is affine."""
        for leaf, replacement in self.pairs:
            if polynomial_degree(replacement) not in (0, 1):
                raise ModelError(
                    f"In '{term}', '{leaf}' was replaced by `{replacement}`, which is not affine. "
                    "Replace it with a new variable, tied to that expression by a constraint."
                )

    def evaluated(self) -> AbstractContextManager[None]:
        """Return a context in which each leaf has the present value of its replacement."""
        return holding((leaf, value(new, exception=False)) for leaf, new in self.pairs)

    @contextmanager
    def in_force(self) -> Iterator[dict[int, Expr]]:
        """Yield the replacements in the form that `replaced` takes.

        Params also reach a term as plain numbers: in a level, a bound or an array. So a replaced
        Param holds its new value meanwhile. If a variable replaced it, it holds NaN, which those
        refuse.
        """
        if not self.pairs:
            yield {}
            return
        params = [pair for pair in self.pairs if pair[0].is_parameter_type()]
        own = {id(param): value(param, exception=False) for param, _ in params}
        replacements = {id(leaf): replaced(new, own) for leaf, new in self.pairs}
        numbers = [
            (param, value(new, exception=False) if is_fixed(new) else math.nan)
            for param, new in params
        ]
        with holding(numbers):
            yield replacements


def replaced(expr: Expr, replacements: Mapping[int, Expr]) -> Expr:
    """Return a copy of `expr` with the replacements, which are given by the `id` of each leaf."""
    if not replacements or not isinstance(expr, NumericValue):
        return expr
    try:
        return replace_expressions(expr, replacements)
    except (ValueError, ArithmeticError) as error:
        raise Unreadable(f"It has no value after a substitution ({error}). Undo that.") from None
