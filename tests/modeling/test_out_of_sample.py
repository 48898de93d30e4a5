"""`out_of_sample`, against SciPy, closed forms and simulations with a known truth."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_adc as adc

DRAWS = np.random.default_rng(0).normal(size=(200, 2))
LOSSES = DRAWS @ [1, 2]


def shortage(m, demands, **more):
    """Buy at 3 what `x["a"]` leaves of each demand."""
    rows = {"matrix": [[1]], "outer_matrix": [[1]], "row_lower": np.c_[demands]}
    return adc.Stacked([m.x["a"]], cost=[3], lower=0, **rows, **more)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], initialize={"a": 1, "b": 2})
    own = {"loss": adc.Sampled([[1, 0], [0, 1], [9, 9]], m.x), "probabilities": [0.5, 0.45, 0.05]}
    m.risk = adc.ValueAtRisk(level=0.9, **own)
    m.tail = adc.ConditionalValueAtRisk(level=0.9, **own)
    m.chance = adc.Probability(threshold=m.x["b"], **own)
    m.mean = adc.OptimalValue(stacked=shortage(m, [2, 4]))
    return m


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.99])
def test_exact_intervals_are_scipys(m, confidence):
    new = adc.Sampled(DRAWS, m.x)
    count = stats.binomtest(int((LOSSES <= 2).sum()), 200)
    found = m.chance.out_of_sample(confidence, loss=new)
    assert found[:3] == pytest.approx([count.statistic, *count.proportion_ci(confidence)])
    assert found.exceeded is None
    ends = stats.quantile_test(LOSSES, p=0.9).confidence_interval(confidence)
    value, beyond = np.sort(LOSSES)[179], (LOSSES > 2).mean()
    assert m.risk.out_of_sample(confidence, loss=new) == pytest.approx([value, *ends, beyond])
    mirrored = [-value, -ends.high, -ends.low, beyond]
    assert m.risk.out_of_sample(confidence, gain=-new) == pytest.approx(mirrored)


def test_means(m):
    found = m.tail.out_of_sample(loss=LOSSES)
    assert found.lower < found.value == pytest.approx(np.sort(LOSSES)[180:].mean())
    assert found.upper - found.value > found.value - found.lower
    assert found.exceeded is None
    costs = 3.0 * np.arange(1, 10)  # symmetric, so the interval is Student's
    expected = np.array([15, *stats.ttest_1samp(costs, 0).confidence_interval()])
    assert m.mean.out_of_sample(stacked=shortage(m, range(2, 11)))[:3] == pytest.approx(expected)
    total = m.mean.out_of_sample(stacked=shortage(m, range(2, 11), weights=1))
    assert total[:3] == pytest.approx(9 * expected)


def test_data_as_people_hold_it(m):
    frame = pd.DataFrame(DRAWS, pd.date_range("2020", periods=200), ["a", "b"])[["b", "a"]]
    expected = m.risk.out_of_sample(loss=LOSSES.tolist())
    for loss in (
        adc.Sampled(frame, m.x),
        adc.Sampled(frame.to_dict("index"), m.x),
        pd.Series(LOSSES),
        dict(enumerate(LOSSES)),
        lambda m: [a * m.x["a"] + b * m.x["b"] for a, b in DRAWS],
    ):
        assert m.risk.out_of_sample(loss=loss) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["risk", "tail", "chance"])
def test_probabilities(m, name):
    term = m.component(name)
    assert term.out_of_sample().value == pytest.approx(pyo.value(term.expr))
    padded = term.out_of_sample(loss=[1e3, *LOSSES], probabilities=[0] + [1 / 200] * 200)
    assert padded[:3] == pytest.approx(term.out_of_sample(loss=LOSSES)[:3])


def test_a_normal_has_no_sampling_error(m):
    new, truth = adc.Normal([1, 0], [9, 4], m.x), stats.norm(1, 5)
    assert m.risk.out_of_sample(loss=new) == pytest.approx([truth.ppf(0.9)] * 3 + [truth.sf(2)])
    assert m.chance.out_of_sample(loss=new)[:3] == pytest.approx([truth.cdf(2)] * 3)
    m.risk.set_data(loss=new, probabilities=None)
    assert m.risk.out_of_sample(loss=range(10)).exceeded == pytest.approx(0.2)


def test_too_few_scenarios_give_infinite_ends(m):
    assert m.risk.out_of_sample(loss=range(10)).upper == math.inf
    assert m.tail.out_of_sample(loss=range(10)).upper == math.inf
    assert m.tail.out_of_sample(loss=range(10), level=1)[:3] == (9, 9, math.inf)
    assert m.mean.out_of_sample(stacked=shortage(m, [2]))[1:3] == (-math.inf, math.inf)
    assert m.chance.out_of_sample(loss=[0] * 10)[:3] == pytest.approx([1, 0.025**0.1, 1])


@pytest.mark.parametrize("way", ["blocks", "link", "stacked"])
@pytest.mark.parametrize("most", [100, 37.5])
@pytest.mark.parametrize("is_apart", [False, True])
def test_second_stage_costs_as_the_loss(m, way, most, is_apart):
    def second(b, demand, stock):
        b.y = pyo.Var(bounds=(0, most))
        b.met = pyo.Constraint(expr=b.y + stock >= demand)
        b.cost = pyo.Objective(expr=3 * b.y)

    def model(_, demand):
        own = pyo.ConcreteModel()
        own.stock = pyo.Var()
        second(own, demand, own.stock)
        return own

    demands = range(1, 41)
    holder = pyo.ConcreteModel() if is_apart else m
    if way == "blocks":
        holder.new = adc.OptimalValue(demands, rule=lambda b, d: second(b, d, m.x["a"]))
    elif way == "link":
        holder.new = adc.OptimalValue(demands, rule=model, link={"stock": m.x["a"]})
    else:
        holder.new = adc.OptimalValue(stacked=shortage(m, demands, upper=most))
        assert math.isinf(m.mean.out_of_sample(stacked=holder.new.stacked).lower) == (most < 39)
    found = m.risk.out_of_sample(loss=holder.new)
    assert (found.value, found.exceeded) == pytest.approx((105, 39 / 40))
    tail = 112.5 if most == 100 else math.inf
    assert m.tail.out_of_sample(loss=holder.new).value == pytest.approx(tail)
    assert m.chance.out_of_sample(loss=holder.new).value == pytest.approx(1 / 40)


def test_the_model_stays_as_it_was(m):
    before = pickle.dumps(m)
    m.risk.out_of_sample(gain=LOSSES, level=0.5)
    m.chance.out_of_sample(loss=LOSSES, threshold=0)
    m.mean.out_of_sample(stacked=shortage(m, [7, 8]))
    assert len(pickle.dumps(m)) == len(before)
    assert [pyo.value(t.expr) for t in (m.risk, m.chance, m.mean)] == pytest.approx([2, 0.95, 6])


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("risk", {"confidence": 95}, "such as 0.95"),
        ("risk", {"confidence": math.nan}, r"not in \(0, 1\)"),
        ("risk", {"confidence": DRAWS}, "by keyword"),
        ("risk", {"losses": LOSSES}, "Give one of: loss"),
        ("risk", {"gain": []}, "no scenarios"),
        ("risk", {"gain": [1, math.nan]}, "scenario 1"),
        ("risk", {"loss": pd.DataFrame(DRAWS)}, "adc.Sampled"),
        ("risk", {"loss": DRAWS}, "adc.Sampled"),
        ("tail", {"loss": lambda m: adc.Sampled([[1, 2, 3]], m.x)}, "3 columns"),
        ("tail", {"gain": [1, 2], "level": 90}, "Give 0.9"),
        ("chance", {"gain": [1, 2], "probabilities": [1, 1]}, "sum to 2"),
        ("mean", {"stacked": None}, "adc.Stacked"),
        ("mean", {"stacked": DRAWS}, "adc.Stacked"),
        ("mean", {"stacked": None, "rule": lambda b: b.add_component("y", pyo.Var())}, "Stacked"),
    ],
)
def test_bad_input_changes_nothing(m, name, data, message):
    term = m.component(name)
    before = pyo.value(term.expr)
    with pytest.raises(adc.ModelError, match=f"{name}.*{message}"):
        term.out_of_sample(**data)
    assert pyo.value(term.expr) == before


def test_terms_without_a_sample(m):
    m.single = adc.OptimalValue()
    m.many = adc.ValueAtRisk([1, 2], loss=[1], level=0.5)
    abstract = pyo.AbstractModel()
    abstract.risk = adc.ValueAtRisk(loss=[1], level=0.5)
    for term, fix in ((m.single, "stacked="), (m.many, "index"), (abstract.risk, "instance")):
        with pytest.raises(adc.ModelError, match=f"{term.name}.*{fix}"):
            term.out_of_sample()
    assert m.many[1].out_of_sample(loss=[5]).value == 5


def coverage(m, name, weighted, runs, count=400):
    """The share of 95% intervals that hold the truth, for exponential losses or demands. The
    `weighted` ones are drawn with a heavier tail, and weighted back."""
    point = math.log(10)
    truths = {"risk": point, "tail": point + 1, "chance": 1 - math.exp(-2), "mean": 3 / math.e}
    scale = 1.5 if weighted else 1
    covered = 0
    for draws in np.random.default_rng(1).exponential(scale, (runs, count)):
        weights = np.exp(draws / scale - draws)
        weights /= weights.sum()
        data = {"loss": adc.Sampled(draws, m.x["a"]), "probabilities": weights}
        if name == "mean":
            data = {"stacked": shortage(m, draws, weights=weights)}
        found = m.component(name).out_of_sample(**data)
        covered += found.lower <= truths[name] <= found.upper
    return covered / runs


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["risk", "tail", "chance", "mean"])
def test_intervals_cover_the_truth(m, name, weighted):
    # 0.92 is 2.4 standard errors below the claim. Weights make the intervals cautious.
    assert 0.92 <= coverage(m, name, weighted, runs=300) <= (1 if weighted else 0.985)


def test_a_huge_impossible_loss_hides_no_other():
    data = {"loss": [1, 2, 3, 4, 1e12], "probabilities": [0.25, 0.25, 0.25, 0.25, 0]}
    m = pyo.ConcreteModel()
    m.risk = adc.ValueAtRisk(level=0.5, **data)
    assert m.risk.beyond() == [3, 2]
    assert m.risk.out_of_sample(**data).exceeded == 0.5
