"""What every family of terms must satisfy. Give `check` a term and its independent value."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_adc.plugins.section import Models

SIZE = 3
SLACK = 2e-6


def check(make, seed, gamma):
    """`make(model, random)` returns a term of `model.x`, and a NumPy function for its value."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(-1, 1), initialize=random.uniform(-1, 1, SIZE).tolist())
    m.term, truth = make(m, random)
    models = Models(m.term.expr, gamma)
    order = [variable.index() for variable in models.variables]
    centre = np.array([variable.value for variable in m.x.values()])

    def at(x):
        return np.array(models.at(x[order]))

    true, approximate, upper, lower = at(centre)
    assert pyo.value(m.term.expr) == pytest.approx(truth(centre), abs=SLACK)
    assert upper == pytest.approx(approximate, abs=SLACK), "the upper model touches"
    assert np.isnan(lower) or lower == pytest.approx(approximate, abs=SLACK), "the lower one too"
    for radius in (1e-2, 0.3, 1.0):
        ends = np.clip(centre + radius * random.uniform(-1, 1, (2, SIZE)), -1, 1)
        points = [*ends, ends.mean(axis=0)]
        true, approximate, upper, lower = np.array([at(x) for x in points]).T
        room = SLACK * (1 + np.nan_to_num(np.abs([upper, lower]), posinf=0).max())
        assert true == pytest.approx([truth(x) for x in points], abs=SLACK)
        assert (upper >= approximate - room).all()
        assert not (lower > approximate + room).any()
        assert upper[2] <= upper[:2].mean() + room, "the upper model is convex"
        assert not lower[2] < lower[:2].mean() - room, "the lower model is concave"
    fine = Models(m.term.expr, 1e-7).at(centre[order])[1]
    assert fine == pytest.approx(truth(centre), abs=1e-4), "the approximation tends to the value"
