"""Random parametric blocks in plain units, SciPy's values of them, and the same in other units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize

from pyomo_adc.inner.sharding import shards_of
from pyomo_adc.inner.stack import MATRICES, Reference, Stack

INPUTS = 3
KINDS = ["small LP", "sparse LP", "strict QP", "flat QP"]


@dataclass
class Case:
    """One block as in `Stack`, at the inputs `u`, with its squares measured from `origin`. Its
    value is `factor * plain value + constant`."""

    c: np.ndarray
    C: np.ndarray
    R: np.ndarray
    A: np.ndarray
    B: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    u: np.ndarray
    origin: np.ndarray
    factor: float = 1.0
    constant: float = 0.0

    def stack(self, kind):
        """The block as a `Stack`, whose matrices are sparse for the kind "sparse LP"."""
        data = {name: getattr(self, name)[None] for name in ("lo", "hi", "lower", "upper")}
        for name in MATRICES:
            matrix = getattr(self, name)
            data[name] = sparse.csr_array(matrix) if kind == "sparse LP" else matrix[None]
        reference = Reference(0 * self.u[None], self.origin[None], self.c[None])
        c = self.c - self.R.T @ (self.R @ self.origin)
        return Stack(
            ["f"],
            np.arange(INPUTS)[None],
            c[None],
            leeway=np.zeros(data["lo"].shape),
            reference=reference,
            **data,
        )

    def by_scipy(self):
        """The optimal value of a plain case: infinite if there is none, and NaN if SLSQP fails."""
        cost = self.c + self.C @ self.u
        sides = np.r_[self.hi - self.A @ self.u, self.A @ self.u - self.lo]
        rows = np.vstack([self.B, -self.B])[np.isfinite(sides)]
        sides = sides[np.isfinite(sides)]
        bounds = np.c_[self.lower, self.upper]
        point = linprog(0 * cost, rows, sides, bounds=bounds)
        if not point.success:
            return np.inf
        flat = np.zeros(len(self.R))
        box = np.c_[-1.0 * np.isinf(self.lower), 1.0 * np.isinf(self.upper)]
        if linprog(cost, rows, 0 * sides, self.R, flat, box).fun < -1e-9:
            return -np.inf
        if not len(self.R):
            return linprog(cost, rows, sides, bounds=bounds).fun
        Q = self.R.T @ self.R
        equal = self.lo == self.hi
        moved = self.hi - self.A @ self.u
        constraints = [
            {"type": kind, "fun": lambda y, k=k: moved[k] - self.B[k] @ y}
            for kind, k in (("eq", equal & self.B.any(axis=1)), ("ineq", ~equal))
        ]
        found = minimize(
            lambda y: (cost @ y + y @ Q @ y / 2, cost + Q @ y),
            point.x,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return found.fun if found.success else np.nan


def plain(kind, random):
    """A random case of small whole numbers, so that many are degenerate, infeasible or
    unbounded."""
    rows, width = random.integers(2, 9, 2)

    def matrix(*shape):
        return random.integers(-3, 4, shape) * (random.random(shape) < 0.6) * 1.0

    R = {"strict QP": np.vstack([matrix(2, width), np.eye(width)]), "flat QP": matrix(1, width)}
    hi = random.integers(0, 6, rows) * 1.0
    return Case(
        c=matrix(width),
        C=matrix(width, INPUTS),
        R=R.get(kind, np.zeros((0, width))),
        A=matrix(rows, INPUTS),
        B=matrix(rows, width),
        lo=np.where(random.random(rows) < 0.15, hi, -np.inf),
        hi=hi,
        lower=random.choice([-np.inf, -2, 0, 0], width),
        upper=random.choice([np.inf, 3, 3], width),
        u=random.integers(-1, 2, INPUTS) / 2,
        origin=np.zeros(width),
    )


def own_units(case, random):
    """Measure each variable in a unit of its own, over ten orders of magnitude."""
    unit = 10 ** random.uniform(-4, 6, len(case.c))
    data = {name: getattr(case, name) / unit for name in ("c", "R", "B")}
    data |= {name: getattr(case, name) * unit for name in ("lower", "upper", "origin")}
    return replace(case, C=case.C / unit[:, None], **data)


def scaled_rows(case, random):
    """Multiply each row by a factor of its own, over fifteen orders of magnitude."""
    size = 10 ** random.uniform(-6, 9, (len(case.hi), 1))
    sides = {name: getattr(case, name) * size[:, 0] for name in ("lo", "hi")}
    return replace(case, A=case.A * size, B=case.B * size, **sides)


def scaled_cost(case, random):
    """Multiply the whole cost by a huge or a tiny factor."""
    size = random.choice([1e9, 1e-8])
    data = {name: getattr(case, name) * size for name in ("c", "C", "factor", "constant")}
    return replace(case, R=case.R * size**0.5, **data)


def moved_origins(case, random):
    """Shift each variable by about a million."""
    move = 1e6 * random.uniform(0.5, 1, len(case.c))
    data = {name: getattr(case, name) + move for name in ("lower", "upper", "origin")}
    data |= {name: getattr(case, name) + case.B @ move for name in ("lo", "hi")}
    return replace(case, constant=case.constant + case.c @ move, **data)


def far_bounds(case, random):
    """Replace each infinite bound by a huge finite one."""
    far = 10 ** random.uniform(6, 20, len(case.c))
    return replace(case, lower=np.maximum(case.lower, -far), upper=np.minimum(case.upper, far))


def _with_variable(case, cost, column, lower):
    """Add a variable with this cost, this column of `B` and this lower bound."""
    return replace(
        case,
        c=np.r_[case.c, cost],
        C=np.vstack([case.C, np.zeros(INPUTS)]),
        R=np.c_[case.R, np.zeros(len(case.R))],
        B=np.c_[case.B, column],
        lower=np.r_[case.lower, lower],
        upper=np.r_[case.upper, np.inf],
        origin=np.r_[case.origin, 0.0],
    )


def forced_large_cost(case, random):
    """Add a variable with a huge cost, which its bound keeps at 1."""
    column = random.integers(0, 2, len(case.hi)) * np.isinf(case.lo)
    case = replace(case, hi=case.hi + column, constant=case.constant + 1e9)
    return _with_variable(case, 1e9, column, 1.0)


def unused_large_cost(case, random):
    """Add a slack whose cost is so large that it stays at 0 in a feasible block."""
    return _with_variable(case, 1e9, -1.0 * random.integers(0, 2, len(case.hi)), 0.0)


def duplicate_rows(case, random):
    """Repeat some rows, so that the multipliers are not unique."""
    again = np.r_[np.arange(len(case.hi)), random.integers(len(case.hi), size=4)]
    return replace(case, **{name: getattr(case, name)[again] for name in ("A", "B", "lo", "hi")})


def tiny_inputs(case, random):
    """Perturb the inputs far below rounding, so that those at zero are only nearly so."""
    return replace(case, u=case.u + 1e-18 * random.standard_normal(INPUTS))


#: In an order in which any of them can follow the earlier ones.
DISGUISES = [
    tiny_inputs,
    far_bounds,
    forced_large_cost,
    unused_large_cost,
    duplicate_rows,
    moved_origins,
    own_units,
    scaled_rows,
    scaled_cost,
]
NEED_AN_OPTIMUM = {far_bounds, unused_large_cost}


def evaluate(stack, point, gamma=0.0):
    """The totals of the stack's blocks, as one term."""
    (shard,) = shards_of(stack, np.zeros(stack.count, dtype=np.intp), np.ones(stack.count))
    return shard(np.asarray(point, dtype=float), np.ones(len(point)), np.array([gamma]), True)
