"""Each check of the conformance suite catches a family with that one fault."""

from dataclasses import dataclass

import numpy as np
import pytest

from pyomo_adc.convex.program import Kind
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.curvature import UNKNOWN
from pyomo_adc.graph.family import Evaluator, Family
from pyomo_adc.graph.form import stack
from pyomo_adc.graph.protocols import Approximating
from pyomo_adc.graph.sample import Sample
from pyomo_adc.reading.container import Term, register_term
from pyomo_adc.reading.term import TermData
from tests.families.conformance import Claims, check


@dataclass(frozen=True)
class Parts:
    """The numbers that make up `Paraboloids`. The defaults are right, and a test spoils one.

    Each model is `tangent + shift + bend |d|^2`; the lower one's bend is subtracted.
    """

    true_error: float = 0.0
    approximation_error: float = 0.0
    upper_shift: float = 0.0
    upper_bend: float = 2.0
    lower_shift: float = 0.0
    lower_bend: float = 1.0
    lower_tilt: float = 0.0
    has_lower: bool = True
    upper_gap: float = 1.0
    lower_gap: float = 2.0
    gap_floor: float = 0.0
    drift: float = 1.0
    drift_floor: float = 0.0


class Paraboloids(Family, Evaluator, Approximating):
    """`|x|^2`, approximated by `|x|^2 - gamma`, with the models that its `Parts` give."""

    def open(self, context):
        ((self.x, self.parts),) = self.items
        return self

    def own_gamma(self, gamma):
        return gamma

    def evaluate(self, point, gamma):
        x = self.x(point)
        error = self.parts.approximation_error if gamma.any() else self.parts.true_error
        return Sample(x @ x - gamma + error, (self.x * (2 * x)).total(), gamma)

    def upper(self, model, sample, which, bound):
        tangent = model.above(model.tangent(sample, which)) + self.parts.upper_shift
        self._bend(model, self.parts.upper_bend, bound - tangent)

    def lower(self, model, sample, which, bound):
        if not self.parts.has_lower:
            raise ModelError("It has no lower model.")
        tilt = self._steps(model).total() * self.parts.lower_tilt
        tangent = model.above(model.tangent(sample, which)) + self.parts.lower_shift
        self._bend(model, self.parts.lower_bend, tangent + tilt - bound)

    def gaps(self, centre, new, step):
        square = np.sum(self.x.along(step) ** 2, keepdims=True)
        return self.parts.upper_gap * square + self.parts.gap_floor, self.parts.lower_gap * square

    def drift(self, point, sample):
        return self.parts.drift * sample.gamma + self.parts.drift_floor, 0.0

    def _steps(self, model):
        return model.above(self.x - self.x(model.centre))

    def _bend(self, model, bend, room):
        """Add `bend |d|^2 <= room`."""
        owners = np.zeros(len(self.x), dtype=np.intp)
        steps = self._steps(model) * bend**0.5
        model.program.convex(model.key("bend"), Kind.SQUARES, steps, room, owners)


class ParaboloidData(TermData):
    def _declare(self, parts):
        self._parts = parts

    def _read(self, reader):
        x = stack([reader.form(variable, self) for variable in self.model().x.values()])
        return reader.builder.term(Paraboloids, (x, self._parts), self, x.columns, UNKNOWN)


@register_term(ParaboloidData)
class Paraboloid(Term):
    """`|x|^2`, with the given faults."""

    def __init__(self, *, parts):
        super().__init__(parts=parts)


def check_with(claims=Claims(), **faults):  # noqa: B008
    """Run the conformance suite on a paraboloid with these faults."""
    check(lambda m, random: (Paraboloid(parts=Parts(**faults)), lambda x: x @ x), 0, 0.1, claims)


def test_the_right_parts_conform():
    check_with()


@pytest.mark.parametrize(
    ("faults", "claim"),
    [
        ({"true_error": 1e-4}, "the value is true"),
        ({"true_error": np.nan}, "the value is true"),
        ({"approximation_error": np.nan}, "are finite"),
        ({"upper_shift": np.nan}, "are finite"),
        ({"has_lower": False}, "are finite"),
        ({"upper_shift": 1e-4}, "the upper model touches"),
        ({"lower_shift": -1e-4}, "the lower model touches"),
        ({"upper_bend": 0.9}, "the upper model is above"),
        ({"lower_tilt": 0.1}, "the lower model is below"),
        ({"upper_gap": 0.9}, "the upper gap is a bound"),
        ({"upper_gap": np.nan}, "the upper gap is a bound"),
        ({"lower_gap": 1.9}, "the lower gap is a bound"),
        ({"gap_floor": 1.0}, "the gaps vanish"),
        ({"drift": 0.9}, "the drift bounds"),
        ({"drift": np.nan}, "the drift bounds"),
        ({"approximation_error": 0.2}, "the drift bounds"),
        ({"drift_floor": 1.0}, "the drift vanishes"),
    ],
    ids=str,
)
def test_a_fault_is_caught(faults, claim):
    with pytest.raises(AssertionError, match=claim):
        check_with(**faults)


def test_an_approximation_with_another_limit_is_caught():
    with pytest.raises(AssertionError, match="tends to the value"):
        check_with(Claims(drift=False), approximation_error=0.01)


@pytest.mark.parametrize(("side", "claim"), [("upper", "is convex"), ("lower", "is concave")])
def test_a_model_of_the_wrong_shape_is_caught(side, claim, monkeypatch):
    """No convex program has one, unless a family looks at where the program fixes `x`."""
    right = getattr(Paraboloids, side)

    def wrong(self, model, sample, which, bound):
        steps = self._steps(model)(model.program.columns.centre)
        wave = 10 * np.sin(100 * steps.sum()) ** 2
        right(self, model, sample, which, bound - wave if side == "upper" else bound + wave)

    monkeypatch.setattr(Paraboloids, side, wrong)
    with pytest.raises(AssertionError, match=claim):
        check_with(Claims(gaps=False))
