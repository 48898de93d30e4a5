"""A whole new kind of term in one file: the sum of the `count` largest of some affine values."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.curvature import CONVEX
from pyomo_adc.graph.family import Evaluator, Family
from pyomo_adc.graph.form import stack
from pyomo_adc.graph.sample import Sample, tangent_gap
from pyomo_adc.reading.container import Term, register_term
from pyomo_adc.reading.term import TermData
from tests.families.conformance import SIZE, check
from tests.support import both_methods, solved


class LargestSums(Family, Evaluator):
    """The family and its evaluator. An item is the values, as functions of slots, and the count."""

    def open(self, context):
        return self

    def evaluate(self, point, gamma):
        """The sum of the values that are largest here. Its slope is a subgradient."""
        sums = Affine.stack(
            [f.take(np.argsort(-f(point))[:count]).total() for f, count in self.items]
        )
        return Sample(sums(point), sums - sums.constant, gamma)

    def upper(self, model, sample, which, bound):
        """The sum is the least `count * level + sum(max(value - level, 0))` over all levels."""
        for at, term in enumerate(which):
            values, count = self.items[term]
            program = model.program
            key = model.key(f"{term}")
            level = program.add_columns(key + "level", 1)
            excess = Affine.of(program.add_columns(key + "excess", len(values), lower=0))
            program.nonpositive(
                key, model.above(values) - excess - Affine.of(level.repeat(len(values)))
            )
            program.nonpositive(
                key + "sum", excess.total() + Affine.of(level, count) - bound.take(np.array([at]))
            )

    def lower(self, model, sample, which, bound):
        """The sum is convex, so its tangent lies below it."""
        model.program.nonpositive(
            model.key("tangent"), bound - model.below(model.tangent(sample, which))
        )

    def gaps(self, centre, new, step):
        """The upper model is exact."""
        return np.zeros(len(self.items)), tangent_gap(centre, new, step)


class LargestSumData(TermData):
    """One term: it stores its arguments, and reads them into a node of `LargestSums`."""

    def _declare(self, of, count):
        self._of = list(self._given(of))
        self._count = count

    def _read(self, reader):
        values = stack([reader.form(expr, self) for expr in self._of])
        return reader.builder.term(LargestSums, (values, self._count), self, values.columns, CONVEX)


@register_term(LargestSumData)
class LargestSum(Term):
    """The sum of the `count` largest entries of `of`."""

    def __init__(self, *sets, of, count):
        super().__init__(*sets, of=of, count=count)


@pytest.mark.parametrize("seed", range(3))
def test_it_conforms(seed):
    def make(m, random):
        matrix = random.standard_normal((6, SIZE))
        term = LargestSum(of=matrix @ list(m.x.values()), count=2)
        return term, lambda x: np.sort(matrix @ x)[-2:].sum()

    check(make, seed, 0.1)


def test_nonlinear_values_are_refused_since_it_claims_to_be_convex():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2), initialize=-1)
    m.top = LargestSum(of=[-(m.x**2), m.x - 10], count=1)
    m.cost = pyo.Objective(expr=m.top.expr)
    with pytest.raises(ModelError, match="'top' takes only linear"):
        solved(m)
    with pytest.raises(ModelError, match="cannot be changed"):
        m.top.set_data(count=2)


@both_methods
def test_it_is_solved_on_its_concave_side(method):
    """The two largest make up the whole sum, so at most two entries are not zero."""
    m = pyo.ConcreteModel()
    wanted = [3, 1, 4, 2]
    m.x = pyo.Var(range(4), bounds=(0, 5), initialize=[3, 0, 4, 0.0])
    m.top = LargestSum(of=m.x.values(), count=2)
    m.cost = pyo.Objective(
        expr=sum((m.x[j] - w) ** 2 + 10 * m.x[j] for j, w in enumerate(wanted)) - 10 * m.top.expr
    )
    assert solved(m, method=method) == pytest.approx(5, abs=1e-4)
