"""A formula rewritten so that its intermediate results are near 1 in size.

A global solver gives each of them a variable, which it resolves only to an absolute tolerance. So
sizes are moved outward, as in `(s a)**p = s**p a**p`. They are measured at sample points, and a
poor measurement changes no value of the formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.formula import NUMBERS, Recorder

BASE = 16.0  # sizes are its powers, so that a formula in moderate units stays as it is written
#: A summand that changes by less than this share of another's change is lost on a solver.
FAINT = 1e-7
QUARTILE = 0.25  # a low one, so that a steep side, as of exp, does not set the typical change


class Lost(Exception):
    """A solver would overlook a term, and may be wrong to since `column`'s length is in doubt."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


class Term(NamedTuple):
    """`factor` times the recorded operation at `place`; or the constant `factor` if it has none."""

    samples: Vector  # its values at the sample points, of which the first is the centre
    factor: float
    place: int | None = None
    #: A column in it whose length is in doubt, which makes the term loose; -1 if there is none.
    loose: int = -1


def size_of(samples: Vector) -> float:
    """The power of `BASE` that is nearest to the median magnitude; 1 if all are zero."""
    sizes = np.abs(samples[np.isfinite(samples) & (samples != 0)])
    return float(BASE ** np.round(np.log(np.median(sizes)) / np.log(BASE))) if len(sizes) else 1.0


def change_of(samples: Vector) -> float:
    """The typical distance of the samples from the first finite one; 0 if all are equal."""
    finite = samples[np.isfinite(samples)]
    changes = np.abs(finite - finite[:1])
    return float(np.quantile(changes[changes > 0], QUARTILE)) if changes.any() else 0.0


class Normaliser:
    """The algebra of `Term`s. It writes the rewritten formula into `recorder`."""

    def __init__(self) -> None:
        self.recorder = Recorder()

    def argument(self, slot: int, samples: Vector, loose: int) -> Term:
        """An input. The rewritten formula expects it divided by the term's `factor`."""
        return Term(samples, size_of(samples), self.recorder.affine(0.0, {slot: 1.0}), loose)

    def affine(self, constant: float, linear: dict[int, float]) -> Term:
        return Term(np.array([constant], dtype=float), constant)

    def add(self, parts: Sequence[Term]) -> Term:
        """The sum, in its own size. It raises `Lost` if a summand is faint, and either it or the
        largest one is loose."""
        parts = [part for part in parts if part.factor]
        if all(part.place is None for part in parts):
            return self.affine(sum(part.factor for part in parts), {})
        if len(parts) == 1:
            return parts[0]
        changes = [change_of(part.samples) for part in parts]
        faint = FAINT * max(changes)
        dominant = parts[int(np.argmax(changes))]
        for part, change in zip(parts, changes, strict=True):
            loose = max(part.loose, dominant.loose)
            if loose >= 0 and 0 < change < faint:
                raise Lost(loose)
        samples = np.sum(np.broadcast_arrays(*(part.samples for part in parts)), axis=0)
        size = size_of(samples)
        place = self.recorder.add([self.divided(part, size) for part in parts])
        return Term(samples, size, place, max(part.loose for part in parts))

    def call(self, name: str, arguments: Sequence[Term]) -> Term:
        """The operation, with the sizes of its arguments moved out wherever a rule allows it."""
        samples = NUMBERS[name](*(each.samples for each in arguments))
        varying = [each for each in arguments if each.place is not None]
        if not varying:
            return self.affine(float(samples[0]), {})
        first = arguments[0]
        last = arguments[-1]
        if name == "times" and len(varying) == 1:
            return varying[0]._replace(samples=samples, factor=first.factor * last.factor)
        units = [1.0] * len(arguments)
        factor = 1.0
        if name in ("times", "over", "sqrt"):
            units = [size_of(each.samples) for each in arguments]
            factor = float(NUMBERS[name](*units))
        elif name == "power" and last.place is None:
            units[0] = size_of(first.samples)
            factor = float(np.float_power(units[0], last.factor))
        elif name == "log":
            units[0] = size_of(first.samples)
        elif name == "exp":
            factor = size_of(samples)
            arguments = [self.add([first, self.affine(-float(np.log(factor)), {})])]
        places = [self.divided(*pair) for pair in zip(arguments, units, strict=True)]
        place = self.recorder.call(name, places)
        if name == "log":
            place = self.recorder.add([place, self.recorder.affine(float(np.log(units[0])), {})])
        return Term(samples, factor, place, max(each.loose for each in varying))

    def divided(self, term: Term, unit: float) -> int:
        """Record `term / unit`, and return its place."""
        weight = float(term.factor / unit)
        if term.place is not None and weight == 1:
            return term.place
        constant = self.recorder.affine(weight, {})
        if term.place is None:
            return constant
        return self.recorder.call("times", [constant, term.place])
