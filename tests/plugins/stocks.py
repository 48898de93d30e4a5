"""Small models with one term of each kind. In each the answer is x = 80."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

DEMANDS = list(range(10, 101, 10))


def shortage(block, x, demand=80):
    """Declare on `block` the LP whose optimal value is `max(demand - x, 0)`."""
    block.y = pyo.Var(bounds=(0, 200))
    block.row = pyo.Constraint(expr=block.y >= demand - x)
    block.cost = pyo.Objective(expr=block.y)


def linked(m):
    """Return that optimal value as a term made from a separate model, through `link=`."""
    inner = pyo.ConcreteModel()
    inner.stock = pyo.Var()
    shortage(inner, inner.stock)
    return adc.OptimalValue(rule=lambda b: inner, link={"stock": m.x})


#: Each term is at most 0 where x >= 80.
TERMS = {
    "listed": lambda m: adc.ValueAtRisk(loss=[d - m.x for d in DEMANDS], level=0.8),
    "sampled": lambda m: adc.ValueAtRisk(loss=adc.Sampled(-np.ones(10), [m.x], DEMANDS), level=0.8),
    "normal": lambda m: adc.ValueAtRisk(loss=adc.Normal([80], [4], [1], -m.x), level=0.5),
    "conditional": lambda m: adc.ConditionalValueAtRisk(
        loss=adc.maximum(adc.Sampled(-np.ones(10), [m.x], DEMANDS), -500), level=0.5
    ),
    "difference": lambda m: adc.DifferenceOfConvex(g=(m.x - 160) ** 2, h=m.x**2),
    "approachable": lambda m: adc.Approachable(
        g=lambda b, gamma: 80 - m.x + gamma, h=0, limit=80 - m.x, drift=1
    ),
    "value": lambda m: adc.OptimalValue(rule=lambda b: shortage(b, m.x)),
    "linked": linked,
    "stacked": lambda m: adc.OptimalValue(
        stacked=adc.Stacked(
            [m.x], [1], matrix=[[1]], outer_matrix=[[1]], row_lower=[[80], [70]], lower=0
        )
    ),
}


def empty():
    """Return the model that minimises `x` in [0, 100], with no constraint."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.cost = pyo.Objective(expr=m.x)
    return m


def stock(kind="listed"):
    """Return the model that minimises `x` while a term of this kind is at most 0."""
    m = empty()
    m.risk = TERMS[kind](m)
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    return m


def bilevel(listed=False):
    """The follower takes all of x, and the leader wants it to take 80. No `.expr` is used.

    Without the follower, or with the leader's constraint as its bound, the answer is x = 0.
    """
    m = empty()
    if listed:
        m.y = pyo.Var(bounds=(0, 200))
    m.risk = adc.OptimalValue(expose=True, inner=m.y if listed else None)
    if not listed:
        m.risk.y = pyo.Var(bounds=(0, 200))
    y = follower_variable(m)
    m.risk.row = pyo.Constraint(expr=y >= m.x)
    m.risk.cost = pyo.Objective(expr=y)
    m.served = pyo.Constraint(expr=y >= 80)
    return m


def follower_variable(m):
    return m.risk.y if m.component("y") is None else m.y


MODELS = {
    **{kind: lambda kind=kind: stock(kind) for kind in TERMS},
    "exposed": bilevel,
    "inner": lambda: bilevel(listed=True),
}


def transform(name, model, **options):
    return pyo.TransformationFactory(name).apply_to(model, **options)


def imports(m, *names):
    """Give the model an import Suffix of each name, and return it."""
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m
