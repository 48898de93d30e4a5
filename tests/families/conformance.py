"""What every family of terms must satisfy. Give `check` a term and its independent value."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_adc.graph.evaluation import error_above
from pyomo_adc.graph.form import stack
from pyomo_adc.plugins.section import Models, open_graph
from pyomo_adc.reading.reader import Reader

SIZE = 3  # variables, each within [-1, 1]
SLACK = 2e-6  # for the error of the solver that evaluates the models
RADII = (1e-2, 0.3, 1.0)  # of the boxes around the centre in which points are drawn
FINE_GAMMA = 1e-7  # at this gamma, the approximation's error must be within `NEARLY_ZERO`
NEARLY_ZERO = 1e-4


class Claims(NamedTuple):
    """What a family promises beyond its value and its upper model."""

    lower: bool = True  # without a lower model it must refuse to write one
    gaps: bool = True
    drift: bool = True


class Bounds:
    """What the evaluators of an expression say of their own errors."""

    def __init__(self, expr):
        reader = Reader()
        self._function = stack([reader.form(expr, expr)])
        self._order = [variable.index() for variable in reader.variables.values()]
        self._graph = open_graph(reader, self._function)

    def gaps(self, centre, x, gamma):
        """Bounds on `upper - f` and on `f - lower`."""
        old = self._evaluate(centre, gamma)
        errors = old.carried(old.gaps(self._evaluate(x, gamma)))
        return np.array([error_above(self._function * sign, errors)[0] for sign in (1.0, -1.0)])

    def drift(self, x, gamma):
        """How far the true value may lie above the approximation, and below it."""
        self._evaluate(x, 0.0)  # a run has seen the true value before it asks
        point = self._evaluate(x, gamma)
        return np.array([point.tightening(self._function * sign)[0] for sign in (1.0, -1.0)])

    def _evaluate(self, x, gamma):
        with np.errstate(all="ignore"):
            return self._graph.evaluate(x[self._order], gamma)


def at_most(left, right, room, claim):
    """Unlike a negated comparison, it fails on NaN."""
    assert np.all(np.asarray(left) <= np.asarray(right) + room), f"{claim}: {left} > {right}"


def close(left, right, room, claim):
    at_most(np.abs(np.subtract(left, right)), 0.0, room, claim)


def check_shapes(approximate, gaps, room, claims):
    """Check each model's side and curvature, at two points and then at their midpoint."""
    upper = approximate + gaps[:, 0]
    at_most(approximate, upper, room, "the upper model is above")
    at_most(upper[2], upper[:2].mean(), room, "the upper model is convex")
    if claims.lower:
        lower = approximate - gaps[:, 1]
        at_most(lower, approximate, room, "the lower model is below")
        at_most(lower[:2].mean(), lower[2], room, "the lower model is concave")


def check(make, seed, gamma, claims=Claims()):  # noqa: B008
    """Check a term's value, its models, its gaps and its drift at random points.

    `make(model, random)` returns a term of `model.x`, and a NumPy function for its value. The term
    may be any component with an `expr`, such as a `pyo.Expression`.
    """
    random = np.random.default_rng(seed)
    centre = random.uniform(-1, 1, SIZE)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(-1, 1), initialize=centre.tolist())
    m.term, truth = make(m, random)
    models = Models(m.term.expr, gamma)
    bounds = Bounds(m.term.expr)
    order = [variable.index() for variable in models.variables]
    sides = slice(1 + claims.lower)

    def at(x):
        """The approximation, and how far each model lies from it on its own side."""
        true, approximate, upper, lower = models.at(x[order])
        assert np.isfinite([true, approximate, upper]).all(), "values and models are finite"
        assert np.isfinite(lower) == claims.lower, "values and models are finite"
        close(true, truth(x), SLACK, "the value is true")
        if claims.drift:
            errors = true - approximate, approximate - true
            at_most(errors, bounds.drift(x, gamma), SLACK, "the drift bounds the error")
        return approximate, np.array([upper - approximate, approximate - lower])

    close(pyo.value(m.term.expr), truth(centre), SLACK, "the value is true")
    close(at(centre)[1][0], 0.0, SLACK, "the upper model touches")
    close(at(centre)[1][sides], 0.0, SLACK, "the lower model touches")
    for radius in RADII:
        ends = np.clip(centre + radius * random.uniform(-1, 1, (2, SIZE)), -1, 1)
        points = [*ends, ends.mean(axis=0)]
        approximate, gaps = map(np.array, zip(*map(at, points), strict=True))
        room = SLACK * (1 + np.abs(approximate).max() + np.abs(gaps[:, sides]).max())
        check_shapes(approximate, gaps, room, claims)
        if claims.gaps:
            claimed = np.array([bounds.gaps(centre, x, gamma) for x in points])
            at_most(gaps[:, 0], claimed[:, 0], room, "the upper gap is a bound")
            at_most(gaps[:, sides], claimed[:, sides], room, "the lower gap is a bound")
    close(bounds.gaps(centre, centre, gamma), 0.0, SLACK, "the gaps vanish at the centre")
    close(bounds.drift(centre, FINE_GAMMA), 0.0, NEARLY_ZERO, "the drift vanishes with gamma")
    fine = Models(m.term.expr, FINE_GAMMA).at(centre[order])[1]
    close(fine, truth(centre), NEARLY_ZERO, "the approximation tends to the value")
