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


def test_contributions_are_sorted_bars_with_labels_as_text(ax):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([*range(24), r"$\nonsense{$"], initialize=1)
    m.risk = adc.ValueAtRisk(loss=adc.Sampled([[*range(24), -30]], m.x), level=0.5)
    plot.contributions(m.risk, ax).figure.savefig(io.BytesIO())
    assert [bar.get_width() for bar in ax.patches] == [-30, *range(23, 5, -1), 15]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert (labels[0], labels[-1]) == (r"$\nonsense{$", "6 others")


@pytest.mark.parametrize("count", [5, 32])
def test_out_of_sample_draws_both_values_and_the_interval(ax, count):
    m = pyo.ConcreteModel()
    term = adc.ValueAtRisk(loss=range(1, 11), level=0.8)
    m.add_component(r"in $\nonsense{$", term)
    plot.out_of_sample(term, ax=ax, loss=range(1, count + 1)).figure.savefig(io.BytesIO())
    expected = [8, 26, 21, 31] if count == 32 else [8, 4, 2, ax.get_xlim()[1]]
    assert np.concatenate([line.get_xdata() for line in ax.lines[:3]]) == pytest.approx(expected)
    for draw in (plot.out_of_sample, plot.contributions):
        with pytest.raises(adc.ModelError, match="Give the term itself"):
            draw(term.expr)
