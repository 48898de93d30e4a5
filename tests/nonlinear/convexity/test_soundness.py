"""Whatever is proved convex has no second difference below zero, on random expressions."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader

SMOOTH = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh".split()  # noqa: SIM905
PYOMO = SimpleNamespace(
    **{name: getattr(pyo, name) for name in SMOOTH}, abs=abs, max=adc.maximum, min=adc.minimum
)
NUMPY = SimpleNamespace(
    **{name: getattr(np, "arc" + name[1:] if name[0] == "a" else name) for name in SMOOTH},
    abs=np.abs,
    max=np.maximum,
    min=np.minimum,
)
FUNCTIONS = [*SMOOTH, *["exp", "log", "sqrt", "abs"] * 5]
POWERS = [2, 2, 2, 3, 4, -1, -1, -2, 0.5, 1.5, 0.3, 0.7, -0.5, 1 / 3]
WEIGHTS = [1, 1, 1, -1, -1, 2, 0.5, -0.5, 3, 0.1, -0.1, 10]
BOUNDS = [(-np.inf, np.inf), (0, np.inf), (0, 1), (-1, 1), (0.5, 2), (1, 9), (-3, -0.2), (-0.1, 4)]
CHORDS = 4000


def expression(random, depth, count):
    """Text for a function of `v[0]` to `v[count]`, which takes its functions from `f`."""

    def part():
        return expression(random, depth - 1 - random.integers(2), count)

    def pick(choices):
        return choices[random.integers(len(choices))]

    if depth <= 0:
        variable = f"v[{random.integers(count + 1)}]"
        return pick([variable, variable, f"({pick(WEIGHTS)} * {variable} + {pick(WEIGHTS)})"])
    return pick(
        [
            lambda: f"f.{pick(FUNCTIONS)}({part()})",
            lambda: f"f.{pick(FUNCTIONS)}({part()})",
            lambda: f"({part()} ** {pick(POWERS)})",
            lambda: f"({part()} ** {pick(POWERS)})",
            lambda: f"({part()} + {pick(WEIGHTS)} * {part()})",
            lambda: f"({part()} + {pick(WEIGHTS)})",
            lambda: f"({part()} {pick(['*', '*', '/', '/', '**'])} {part()})",
            lambda: f"({part()} * {part()})",
            lambda: f"f.{pick(['max', 'min'])}({part()}, {part()})",
            lambda: "({0} {1} f.{2}({0}))".format(part(), pick("*/+-"), pick(FUNCTIONS)),
        ]
    )()


def is_accepted(function, bounds, row):
    """Whether the least `function(v)` is read as convex, where `v[0]` is an outer variable."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds[0])
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(1, len(bounds)), bounds=lambda _, at: bounds[at])
    v = [m.x, *m.f.y.values()]
    if row.any():
        m.f.row = pyo.Constraint(expr=sum(a * b for a, b in zip(row.tolist(), [*v, 1])) <= 0)  # noqa: B905
    m.f.cost = pyo.Objective(expr=function(PYOMO, v))
    m.cost = pyo.Objective(expr=m.f.expr)
    try:
        with np.errstate(all="ignore"):
            return not read_model(m, Reader()).statement.levels
    except adc.ModelError:
        return False


def points(random, bounds):
    """Points all over the box, on a grid so fine that the midpoint of two is exact."""
    columns = []
    for low, high in bounds:
        spread = random.normal(size=CHORDS) * 10 ** random.uniform(-2, 1.5, CHORDS)
        if np.isfinite(high):
            spread = (high - low) * (1e-6 + (1 - 2e-6) * random.beta(0.5, 0.5, CHORDS))
        columns.append(low + np.abs(spread) + 1e-6 if np.isfinite(low) else spread)
    return np.array(columns)


def bends_down(function, bounds, row, random):
    """Whether the function lies above a chord, or has no value between two points that have one.
    Short chords sample the Hessian, and long ones span poles and kinks."""
    first, second = points(random, bounds), points(random, bounds)
    second[0] = first[0]
    second = first + (second - first) * 10 ** random.uniform(-3, 0.5, CHORDS).clip(None, 0)
    first, second = (np.round(each * 2**30) / 2**30 for each in (first, second))
    inside = np.all([row[:-1] @ each + row[-1] <= 0 for each in (first, second)], axis=0)
    chord = np.stack([first, (first + second) / 2, second], axis=1)[:, :, inside]
    with np.errstate(all="ignore"):
        values = function(NUMPY, chord)
        jitters = 1 + 1e-13 * random.normal(size=(4, *chord.shape))
        noise = sum(abs(function(NUMPY, chord * jitter) - values) for jitter in jitters)
        room = (10 * noise + 1e-11 * (1 + abs(values))).sum(axis=0)
        above = values[1] - values[0] / 2 - values[2] / 2 > room
    has_hole = np.isnan(values[1]) & np.isfinite(values[::2]).all(axis=0)
    return bool(above.any() or has_hole.any())


def case(seed):
    """A function's text, its bounds, and a linear constraint. Half of them get squares added,
    which puts many near the edge of convexity."""
    random = np.random.default_rng(seed)
    count = random.choice([1, 1, 2, 2, 3, 6])
    text = f"{random.choice([-1, 1])} * {expression(random, random.integers(2, 5), count)}"
    if random.integers(2):
        squares = " + ".join(f"v[{at + 1}] ** 2" for at in range(count))
        text += f" + {10 ** random.uniform(-1.5, 1.5):.3g} * ({squares})"
    bounds = [BOUNDS[at] for at in random.integers(len(BOUNDS), size=count + 1)]
    row = random.integers(-2, 3, count + 2) * (random.random() < 0.3)
    return text, bounds, row * row[:-1].any()


def verdicts(seed):
    """Whether a case is accepted, and whether samples show that it is not convex."""
    text, bounds, row = case(seed)
    function = eval(f"lambda f, v: {text}")
    is_refuted = bends_down(function, bounds, row, np.random.default_rng(seed))
    return is_accepted(function, bounds, row), is_refuted


@pytest.mark.parametrize("first", range(0, 600, 200))
@pytest.mark.heavy
def test_nothing_is_proved_that_samples_refute(first):
    found = {seed: verdicts(seed) for seed in range(first, first + 200)}
    assert not [case(seed) for seed, both in found.items() if all(both)]
    accepted, refuted = np.sum(list(found.values()), axis=0)
    assert refuted > 40
    assert accepted > 0.6 * (len(found) - refuted)


def is_sound_at_the_edge(seed):
    """Add the least multiple of the squares with which a case is accepted, and sample that. It is
    None if the case needs none, or if none helps."""
    text, bounds, row = case(seed)
    plain = eval(f"lambda f, v: {text}")

    def helped(power):
        return lambda f, v: plain(f, v) + 10**power * sum(each**2 for each in v[1:])

    low, high = -3.0, 3.0
    if is_accepted(helped(low), bounds, row) or not is_accepted(helped(high), bounds, row):
        return None
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (low, middle) if is_accepted(helped(middle), bounds, row) else (middle, high)
    return not bends_down(helped(high), bounds, row, np.random.default_rng(seed))


@pytest.mark.heavy
def test_the_edge_of_what_is_proved_is_convex():
    found = [is_sound_at_the_edge(seed) for seed in range(1000, 1060)]
    assert False not in found
    assert found.count(True) >= 3
