"""Models whose variables are fixed, all or some, at a plan that is feasible up to rounding."""

from __future__ import annotations

from math import inf

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

from ..descent import Linear
from ..magnitudes import Magnitudes
from ..mixed import Limit, Mixed, Variable
from .enumerated import Enumerated

SOLVER_MISS = 1e-9  # a solver's answer serves as a plan only if it meets its rows this well
BROKEN = 0.15  # the share of the plans that are clearly infeasible
LEAST_BREACH = -3  # the power of ten of their smallest miss: 1,000 times the default tolerance
INTEGERS = 2  # in a plan from HiGHS
MOST = 3.0  # the upper bound of every variable of a plan

Plan = tuple[Mixed, np.ndarray]


def _equal_shares(random: np.random.Generator) -> Plan:
    """Such as 20 weights of 0.05, which add up to 1 + 2e-16."""
    count = int(random.choice([6, 7, 9, 10, 11, 13, 20, 21, 30]))
    total = Limit(dict.fromkeys(range(count), 1.0), [1, -inf][random.integers(2)], 1)
    return Mixed(_variables(random, count), [total]), np.full(count, 1 / count)


def _decimals(random: np.random.Generator) -> Plan:
    """Such as 0.1 + 0.2 <= 0.3. Every row is tight in decimal arithmetic."""
    count = int(random.integers(2, 7))
    tenths = random.integers(1, 20, count)
    program = Mixed(_variables(random, count))
    for _ in range(random.integers(1, 4)):
        weights = random.integers(1, 13, count) if random.integers(2) else np.full(count, 10)
        side = int(weights @ tenths) / 100
        lower, upper = [(side, side), (-inf, side), (side, inf)][random.integers(3)]
        program.limits.append(Limit(dict(enumerate((weights / 10).tolist())), lower, upper))
    return program, tenths / 10


def _from_highs(random: np.random.Generator) -> Plan:
    program, rows, _ = _linear_program(random)
    for variable in program.variables[:INTEGERS]:
        variable.is_whole = True
    prices = [variable.price for variable in program.variables]
    is_whole = [variable.is_whole for variable in program.variables]
    plan = milp(prices, integrality=is_whole, bounds=Bounds(0, MOST), constraints=rows).x
    return program, np.where(is_whole, plan.round(), plan)


def _from_slsqp(random: np.random.Generator) -> Plan:
    """The point nearest to a target, within the linear rows and a ball."""
    program, rows, witness = _linear_program(random)
    target = random.uniform(1, 2 * MOST, len(witness))
    most = float(witness @ witness) + 0.1
    program.limits.append(Limit(dict.fromkeys(range(len(witness)), 1.0), upper=most, power=2))
    found = minimize(
        lambda x: (x - target) @ (x - target),
        witness,
        method="SLSQP",
        bounds=Bounds(0, MOST),
        constraints=[*rows, {"type": "ineq", "fun": lambda x: most - x @ x}],
        options={"ftol": SOLVER_MISS},
    )
    return program, found.x


def _linear_program(random: np.random.Generator) -> tuple[Mixed, list, np.ndarray]:
    """Two equalities and three floors. Returns them for SciPy too, and a point that meets them."""
    count = int(random.integers(6, 10))
    witness = random.uniform(0.5, 2, count)
    witness[:INTEGERS] = 1
    matrix = random.uniform(-0.5, 2, (5, count))
    equal, floors = np.split(matrix @ witness, [2])
    rows = [LinearConstraint(matrix[:2], equal, equal), LinearConstraint(matrix[2:], floors)]
    sides = [(side, side) for side in equal.tolist()] + [(side, inf) for side in floors.tolist()]
    pairs = zip(matrix.tolist(), sides, strict=True)
    limits = [Limit(dict(enumerate(row)), *ends) for row, ends in pairs]
    return Mixed(_variables(random, count), limits), rows, witness


def _variables(random: np.random.Generator, count: int) -> list[Variable]:
    return [Variable(0, MOST, price) for price in random.uniform(1, 10, count).tolist()]


class FixedPlan(Enumerated):
    """The rows are in the outer model or an inner problem, which then owns the free variables.

    Costs are positive, so the gap's divisor is no larger if fixed costs count as its constant.
    """

    def __init__(self, random: np.random.Generator) -> None:
        magnitudes = Magnitudes(random)
        self.cost_unit = magnitudes.cost_unit
        self.program, plan = self._plan(random)
        is_inner = bool(random.integers(2))
        is_curved = any(limit.power > 1 for limit in self.program.limits)
        is_fixed = random.random(len(plan)) < (1 if is_curved else random.choice([1, 0.8, 0.5]))
        is_fixed[-1] = True
        for j in np.flatnonzero(is_fixed):
            self.program.variables[j].fixed = float(plan[j])
        if is_inner or random.integers(2):
            self._add_spare(random)
        if random.random() < BROKEN:
            self._add_breach(random, plan)
        for variable in self.program.variables:
            variable.size = 1.0 if variable.is_whole else magnitudes.size()
        for limit in self.program.limits:
            limit.size = magnitudes.row_size
        if is_inner:
            self._move_inside()

    @staticmethod
    def _plan(random: np.random.Generator) -> Plan:
        source = [_equal_shares, _decimals, _from_highs, _from_slsqp][random.integers(4)]
        while True:
            program, plan = source(random)
            if program.violation(plan) <= SOLVER_MISS:
                return program, np.clip(plan, 0, MOST)

    def _add_spare(self, random: np.random.Generator) -> None:
        """A free variable that gains from any room in the first row, and one that is on its own."""
        first = self.program.limits[0]
        spare = self.program.add(Variable(0, MOST, -random.uniform(0.01, 0.1)))
        first.weights[spare] = 1.0 if first.upper < inf else -1.0
        self.program.add(Variable(1, MOST, random.uniform(1, 10)))

    def _add_breach(self, random: np.random.Generator, plan: np.ndarray) -> None:
        fixed = [j for j, each in enumerate(self.program.variables) if each.fixed is not None]
        most = float(plan[fixed].sum()) - 10 ** random.uniform(LEAST_BREACH, 0)
        self.program.limits.append(Limit(dict.fromkeys(fixed, 1.0), upper=most))

    def _move_inside(self) -> None:
        self.program.block_weights = [1.0]
        for limit in self.program.limits:
            limit.block = 0
        for variable in self.program.variables:
            if variable.fixed is None and not variable.is_whole:
                variable.block = 0

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        """A linear program, whose tolerance lies between a plan's rounding and any breach."""
        lower, upper = np.transpose([variable.ends() for variable in self.program.variables])
        lower[: len(whole)] = upper[: len(whole)] = whole
        matrix, sides = [], []
        for limit in self.program.limits:
            if limit.power == 1:  # a ball holds only fixed variables, which meet it
                row = np.array([limit.weights.get(j, 0.0) for j in range(len(lower))])
                matrix += [row, -row]
                sides += [limit.upper, -limit.lower]
        finite = np.isfinite(sides)
        prices = np.array([variable.price for variable in self.program.variables])
        rest = Linear(prices, np.array(matrix)[finite], np.array(sides)[finite], lower, upper)
        point = rest.solve()[1]
        return None if point is None else np.concatenate([whole, point[len(whole) :]])
