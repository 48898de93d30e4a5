"""Each plot draws the numbers that it claims to."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import pyomo_adc as adc
from pyomo_adc import plot
from tests.support import scalar, solve


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_follows_the_sense(ax):
    assert plot.convergence(solve(scalar(lambda x: x**2, 1, (-1, 2), pyo.maximize)), ax) is ax
    assert ax.lines[-1].get_ydata()[-1] == pytest.approx(4)


def test_distribution_marks_var_and_cvar_and_keeps_names_as_text(ax):
    m = scalar(None, 1)
    term = adc.ValueAtRisk(gain=list(range(10)), level=0.8)
    m.add_component(r"in $\nonsense{$", term)
    plot.distribution(term, ax).figure.savefig(io.BytesIO())
    assert [line.get_xdata()[0] for line in ax.lines] == pytest.approx([2, 0.5])


def test_majorizers_enclose_the_approximation(ax):
    m = scalar(None, 0.3, (-1, 1))
    m.risk = adc.ValueAtRisk(loss=[m.x, -m.x, 0.2, 2 * m.x - 0.5], level=0.75)
    _, approximate, _, upper, lower = (
        line.get_ydata() for line in plot.majorizers(m.risk, m.x, 0.4, ax=ax).lines
    )
    assert np.all(upper >= approximate - 1e-8)
    assert np.all(lower <= approximate + 1e-8)
    assert m.x.value == 0.3
