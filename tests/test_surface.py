"""The public surface. Programs rely on all of it, so it may grow but not change."""

import dataclasses
import inspect
import re

import pyomo_adc as adc
from pyomo_adc import plot
from pyomo_adc.plugins.options import OPTIONS, TOLERANCES
from tests.support import scalar, solve

RISK = "*sets, loss=None, gain=None, level, probabilities=None, **block"
SIGNATURES = {
    "Approachable": "*sets, g, h, limit=None, drift=None, **block",
    "ConditionalValueAtRisk": RISK,
    "DifferenceOfConvex": "*sets, g, h, **block",
    "Normal": "mean, cov, variables, constant=0",
    "OptimalValue": "*sets, rule=None, link=None, expose=False, lipschitz=None, "
    "stacked=None, inner=None, assume_convex=False, **block",
    "PowerSchedule": "rho=1.5, offset=1",
    "Probability": "*sets, loss=None, gain=None, threshold=0, probabilities=None, **block",
    "Sampled": "coefficients, variables, constant=0",
    "Stacked": "variables, cost, *, outer_cost=None, quadratic=None, matrix=None, "
    "outer_matrix=None, row_lower=None, row_upper=None, lower=None, upper=None, "
    "weights=None, sense=1",
    "ValueAtRisk": RISK,
    "dual": "row",
    "maximum": "*exprs",
    "minimum": "*exprs",
    "norm": "exprs, p=2",
}
PLOTS = {
    "contributions": "term, ax=None",
    "convergence": "results, ax=None",
    "distribution": "term, ax=None, bins=50",
    "majorizers": "term, variable, gamma=0.1, span=None, ax=None",
    "out_of_sample": "term, confidence=0.95, ax=None, **data",
}


def signature(thing):
    parameters = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    bare = [p.replace(annotation=p.empty) for p in parameters.values() if p.name != "self"]
    return re.sub(r"<\S+: (\d)>", r"\1", str(inspect.Signature(bare))[1:-1])


def test_names_and_arguments():
    assert sorted(adc.__all__) == sorted([*SIGNATURES, "ModelError"])
    assert {name: signature(getattr(adc, name)) for name in SIGNATURES} == SIGNATURES
    assert {name: signature(getattr(plot, name)) for name in plot.__all__} == PLOTS
    assert issubclass(adc.ModelError, ValueError)


def test_methods_of_terms():
    m = scalar(None, 1)
    m.risk = adc.ValueAtRisk(loss=[m.x], level=0.5)
    m.tail = adc.ConditionalValueAtRisk(loss=[m.x], level=0.5)
    m.chance = adc.Probability(loss=[m.x])
    m.mean = adc.OptimalValue(stacked=adc.Stacked([m.x], cost=[1], lower=0))
    for term in (m.risk, m.tail, m.chance, m.mean):
        assert signature(term.out_of_sample) == "confidence=0.95, **data"
        assert term.out_of_sample()._fields == ("value", "lower", "upper", "exceeded")
    assert signature(m.risk.contributions) == signature(m.tail.contributions) == ""


def test_options_and_defaults():
    unset = "subsolver subsolver_options tolerance proximal_weight schedule time_limit"
    unset += " executor callback logfile gap"
    assert {name: option.default for name, option in OPTIONS.items()} == dict.fromkeys(
        unset.split()
    ) | {
        "method": "accelerated",
        "feasibility_tolerance": 1e-6,
        "min_outer_iterations": 0,
        "iteration_limit": 50_000,
        "effort": 1.0,
        "starts": 1,
        "seed": 0,
        "workers": 1,
        "tee": False,
        "load_solutions": True,
    }
    assert TOLERANCES == {"accelerated": 1e-4, "plain": 1e-2}


def test_record():
    record = solve(scalar(lambda x: x, bounds=(0, 1))).adc
    names = " ".join(field.name for field in dataclasses.fields(record))
    assert (
        names == "feasible objective violation subproblems certificate history "
        "status message seconds maximised bound gap starts notes strategies worst_objective"
    )
    assert list(vars(record.certificate)) == ["eta", "beta", "k"]
    assert (
        " ".join(record.history[0])
        == "start strategy k kind gamma objective violation feasible step_length seconds"
    )
