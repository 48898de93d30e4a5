"""An expression as a list of operations, free of Pyomo, that can be replayed in any algebra."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.jet import DERIVATIVES, Jet

Value = TypeVar("Value")
#: An operation's name and its data. For 'affine' the data are a constant and the weights by slot.
#: For any other name they are the places of its arguments in the list of operations.
Instruction = tuple[str, Any]


class Unreadable(Exception):
    """An algebra has no rule for an operation. The text says why, and what to do."""

    piece: object = None  # the part of the expression, once the walker knows it


class Algebra(Protocol[Value]):
    """What a `Formula` or a walker computes with. Its values may be numbers, forms or jets."""

    def affine(self, constant: float, linear: dict[int, float]) -> Value:
        """`constant + sum(weight * slot)`, with the weights given by slot."""

    def add(self, parts: Sequence[Value]) -> Value:
        """The sum of the parts."""

    def call(self, name: str, arguments: Sequence[Value]) -> Value:
        """`name(*arguments)`, where `name` is a key of `NUMBERS` or an `Operation`."""


@singledispatch
def combination(algebra: Algebra[Any], parts: list[tuple[float, Any]], constant: float) -> Any:
    """`constant + sum(weight * value)`. An algebra may register a quicker way."""
    scaled = [algebra.call("times", [algebra.affine(weight, {}), value]) for weight, value in parts]
    return algebra.add([algebra.affine(constant, {}), *scaled])


#: What each operation does to numbers. Most take arrays too.
NUMBERS: dict[str, Callable[..., Any]] = {
    "times": np.multiply,
    "over": np.divide,
    "power": np.float_power,
    "max": lambda *values: np.max(values),
    "min": lambda *values: np.min(values),
    "norm": lambda *values: np.linalg.norm(values),
    "if": lambda test, then, otherwise: then if test else otherwise,
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor")},
    **{name: rule[0] for name, rule in DERIVATIVES.items()},
}
OPERATORS = {"times": operator.mul, "over": operator.truediv, "power": operator.pow}


class Operation(str):
    """The name of an operation that is in no table, and that carries its own definition.

    It is a string, so it passes through formulas and algebras as the names in `NUMBERS` do.
    """

    noun: str  # for messages

    def __call__(self, *arguments: float) -> float:
        """Its value at these numbers."""
        raise NotImplementedError


def is_known(name: str) -> bool:
    """Whether `compute` can apply this operation."""
    return name in NUMBERS or isinstance(name, Operation)


def compute(name: str, arguments: Iterable[float]) -> float:
    """The value of an operation at some numbers."""
    function = name if isinstance(name, Operation) else NUMBERS[name]
    return float(function(*arguments))


class Arithmetic:
    """The algebra of any objects that have Python's operators, given their functions."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._functions = functions

    def affine(self, constant: float, linear: dict[int, float]) -> Any:
        """The constant. `Formula.results` applies the weights itself, so `linear` is empty."""
        return constant

    def add(self, parts: Sequence[Any]) -> Any:
        constant = all(isinstance(part, float) for part in parts)
        return sum(parts) if constant else self._functions["sum"](*parts)

    def call(self, name: str, arguments: Sequence[Any]) -> Any:
        """Apply the operation. If all arguments are floats, so is the result."""
        if all(isinstance(argument, float) for argument in arguments):
            return compute(name, arguments)
        return (OPERATORS.get(name) or self._functions[name])(*arguments)


FLOATS = Arithmetic(NUMBERS)
JETS = Arithmetic(
    {
        "sum": Jet.total,
        "norm": lambda *entries: Jet.total(*(entry * entry for entry in entries)) ** 0.5,
        **{name: Jet.function(name) for name in DERIVATIVES},
    }
)


@dataclass(frozen=True)
class Formula:
    """A function of `slots`, as a list of operations. The last one gives its value."""

    slots: list[int]
    operations: list[Instruction]

    @staticmethod
    def linear(constant: float, weights: dict[int, float]) -> Formula:
        """`constant + sum(weight * slot)`, with the weights given by slot."""
        return Formula(list(weights), [("affine", (constant, weights))])

    @staticmethod
    def of(name: str, *parts: Formula) -> Formula:
        """`name(*parts)`, where `name` is 'add' or a key of `NUMBERS`."""
        return Formula.combined(name, parts)

    @staticmethod
    def sum_of_squares(parts: Sequence[Formula]) -> Formula:
        """`sum(part**2 for part in parts)`."""
        return Formula.of("add", *(part.power(2) for part in parts))

    @staticmethod
    def combined(name: str, parts: Sequence[Formula], factor: float = 1.0) -> Formula:
        """`factor` times the operation `name` of the parts."""
        operations: list[Instruction] = []
        ends = []
        for part in parts:
            operations += _renumbered(part.operations, range(len(operations), sys.maxsize))
            ends.append(len(operations) - 1)
        operations.append((name, tuple(ends)))
        if factor != 1:
            at = len(operations)
            operations += [("affine", (factor, {})), ("times", (at - 1, at))]
        return Formula(list(dict.fromkeys(s for part in parts for s in part.slots)), operations)

    @staticmethod
    def ending_at(operations: Sequence[Instruction], last: int) -> Formula:
        """The formula whose value is the operation at `last`, with only those that it needs."""
        needed = {last}
        pending = [last]
        while pending:
            name, data = operations[pending.pop()]
            fresh = set() if name == "affine" else set(data) - needed
            needed |= fresh
            pending += fresh
        places = {old: new for new, old in enumerate(sorted(needed))}
        kept = _renumbered([operations[old] for old in places], places)
        slots = dict.fromkeys(slot for name, data in kept if name == "affine" for slot in data[1])
        return Formula(list(slots), kept)

    def power(self, exponent: float) -> Formula:
        """This function to a constant power."""
        return Formula.of("power", self, Formula.linear(float(exponent), {}))

    def by_position(self) -> Formula:
        """The same function, with its slots renumbered 0, 1, 2 and so on."""
        positions = {slot: at for at, slot in enumerate(self.slots)}
        operations = []
        for name, data in self.operations:
            if name == "affine":
                constant, weights = data
                data = constant, {positions[slot]: weight for slot, weight in weights.items()}
            operations.append((name, data))
        return Formula(list(range(len(self.slots))), operations)

    def reads_inner(self) -> list[bool]:
        """Whether each operation depends on an inner variable. Those have negative slots."""
        found: list[bool] = []
        for name, data in self.operations:
            if name == "affine":
                found.append(min(data[1], default=0) < 0)
            else:
                found.append(any(map(found.__getitem__, data)))
        return found

    @property
    def is_linear_in_inner(self) -> bool:
        """Whether it is affine in the inner variables, for fixed outer ones."""
        reads = self.reads_inner()
        for (name, data), is_inner in zip(self.operations, reads, strict=True):
            if not is_inner or name in ("affine", "add"):
                continue
            is_scaled = name == "times" and not all(reads[place] for place in data)
            if not (is_scaled or (name == "over" and not reads[data[1]])):
                return False
        return True

    def replay(self, algebra: Algebra[Value], arguments: Sequence[Value]) -> Value:
        """Its value in `algebra`, given one argument for each of `slots`."""
        return self.results(algebra, arguments)[-1]

    def results(self, algebra: Algebra[Value], arguments: Sequence[Value]) -> list[Value]:
        """The value of every operation in `algebra`, given one argument for each of `slots`."""
        given = dict(zip(self.slots, arguments, strict=True))
        results: list[Value] = []
        for name, data in self.operations:
            if name == "affine":
                parts = [(weight, given[slot]) for slot, weight in data[1].items()]
                results.append(combination(algebra, parts, data[0]))
            else:
                inputs = [results[place] for place in data]
                results.append(algebra.add(inputs) if name == "add" else algebra.call(name, inputs))
        return results

    @property
    def is_smooth(self) -> bool:
        """Whether it uses only arithmetic and the functions in `DERIVATIVES`."""
        return all(
            name in ("affine", "add", *OPERATORS, *DERIVATIVES) for name, _ in self.operations
        )

    def value(self, arguments: Vector) -> float:
        """Its value at these numbers, one for each of `slots`."""
        return float(self.replay(FLOATS, arguments.tolist()))

    def value_at(self, values: Mapping[int, float]) -> float:
        """Its value at these numbers, which are given by slot."""
        return self.value(np.array([values[slot] for slot in self.slots]))

    def held_at_kinks(self, arguments: Vector) -> Formula:
        """The formula with each operation that `derivatives` cannot take held at its value here."""
        known = ("affine", "add", "norm", *OPERATORS, *DERIVATIVES)
        values = self.results(FLOATS, arguments.tolist())
        operations: list[Instruction] = [
            operation if operation[0] in known else ("affine", (float(value), {}))
            for operation, value in zip(self.operations, values, strict=True)
        ]
        return Formula(self.slots, operations)

    def derivatives(self, arguments: Vector) -> tuple[float, Vector, sparse.coo_array]:
        """The value, the gradient and the sparse Hessian."""
        seeds = [Jet(value, {at: 1.0}, {}) for at, value in enumerate(arguments)]
        return Jet.total(self.replay(JETS, seeds)).arrays(len(arguments))


def _renumbered(
    operations: Sequence[Instruction], places: Mapping[int, int] | range
) -> list[Instruction]:
    """The same operations, with each argument's place `p` changed to `places[p]`."""
    return [
        (name, data if name == "affine" else tuple(map(places.__getitem__, data)))
        for name, data in operations
    ]


class Recorder:
    """The algebra that writes a `Formula`. Its values are places in the list of operations."""

    def __init__(self) -> None:
        self._operations: list[Instruction] = []
        self._slots: dict[int, None] = {}

    def affine(self, constant: float, linear: dict[int, float]) -> int:
        self._slots.update(dict.fromkeys(linear))
        return self._note("affine", (constant, linear))

    def add(self, parts: Sequence[int]) -> int:
        return self._note("add", tuple(parts))

    def call(self, name: str, arguments: Sequence[int]) -> int:
        if not is_known(name):
            raise Unreadable(f"{name} is not a function that is known here. Rewrite it.")
        # Inner problems are differentiated symbolically, which only Pyomo's functions allow.
        if isinstance(name, Operation) and any(map(self._reads_inner, arguments)):
            raise Unreadable(
                f"The {name.noun} cannot be applied to the variables of an inner problem. "
                "Write it with Pyomo's functions there."
            )
        return self._note(name, tuple(arguments))

    def formula(self, result: int) -> Formula:
        """The formula whose value is the operation at `result`."""
        return Formula(list(self._slots), [*self._operations, ("add", (result,))])

    def _reads_inner(self, place: int) -> bool:
        """Whether the operation at `place` depends on an inner variable."""
        return any(slot < 0 for slot in Formula.ending_at(self._operations, place).slots)

    def _note(self, name: str, data: object) -> int:
        """Append an operation, and return its place."""
        self._operations.append((name, data))
        return len(self._operations) - 1
