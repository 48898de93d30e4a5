"""Random bilevel programs, with their values by routes that share no code with the package."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pytest import approx
from scipy.optimize import minimize

TOP = 2.0  # the upper bound of every variable; the lower is zero
TIED = 1e-7  # a difference between two vertices' costs, or a miss of a side, that is only noise
NEARBY = 1e-4  # the length of a step that looks for descent


@dataclass
class Player:
    """It minimises `(c + C u) @ y` and a curved part, subject to `(A + u[0] M) y <= b + B u`. The
    leader pays `(d + D u) @ y`."""

    kind: str
    c: np.ndarray
    C: np.ndarray
    A: np.ndarray
    M: np.ndarray
    b: np.ndarray
    B: np.ndarray
    d: np.ndarray
    D: np.ndarray

    def curved(self, y, exp):
        if self.kind == "lp":
            return 0
        return sum(each**2 / 2 if self.kind == "qp" else exp(each / 2) for each in y)

    def optima(self, u):
        """Its optimal vertices, or its only optimum."""
        n = len(self.c)
        cost = self.c + self.C @ u
        rows = np.vstack([self.A + u[0] * self.M, np.eye(n), -np.eye(n)])
        sides = np.concatenate([self.b + self.B @ u, np.full(n, TOP), np.zeros(n)])
        if self.kind == "smooth":
            found = minimize(
                lambda y: (cost @ y + np.exp(y / 2).sum(), cost + np.exp(y / 2) / 2),
                np.zeros(n),
                jac=True,
                constraints={
                    "type": "ineq",
                    "fun": lambda y: sides - rows @ y,
                    "jac": lambda y: -rows,
                },
                method="SLSQP",
                tol=1e-15,
            )
            return found.x[None][: int((rows @ found.x <= sides + TIED).all())]
        free = np.zeros(n) if self.kind == "lp" else -cost
        points = [] if self.kind == "lp" else [free[None]]
        for count in [n] if self.kind == "lp" else range(1, n + 1):
            at = np.array(list(itertools.combinations(range(len(rows)), count)))
            misses = sides[at] - rows[at] @ free
            points.append(free + (np.linalg.pinv(rows[at]) @ misses[..., None])[..., 0])
        points = np.vstack(points)
        points = points[(points @ rows.T <= sides + TIED).all(axis=1)]
        if self.kind == "qp":
            return points[np.argsort(((points - free) ** 2).sum(axis=1))[:1]]
        return points[points @ cost <= (points @ cost).min(initial=np.inf) + TIED]


class Game:
    """A leader with two variables, who `moves` the followers' "costs", "sides" or "matrix"."""

    def __init__(self, seed, kinds, moves, count=6, whole=False, load=None, pull=0.0):
        """`whole` data make ties. `load` caps the mean of the followers' first variables, and
        `pull` weighs the leader's own squares."""
        random = np.random.default_rng(seed)

        def draw(low, high, *shape):
            found = random.uniform(low, high, shape)
            return np.round(found) if whole else found

        self.players = [
            Player(
                kind=kinds[k % len(kinds)],
                c=draw(-3, 0, n),
                C=draw(-1, 2, n, 2) * ("costs" in moves),
                A=draw(0, 2, 2, n),
                M=draw(0, 1, 2, n) * ("matrix" in moves),
                b=draw(1, 3, 2),
                B=draw(-0.7, 1, 2, 2) * ("sides" in moves),
                d=draw(-1, 1, n),
                D=draw(-1, 0.6, n, 2),
            )
            for k, n in enumerate(random.integers(2, 4, count))
        ]
        self.start = draw(0, TOP, 2)
        self.load, self.pull = load, pull

    def model(self, unit_u=1.0, unit_y=1.0, unit_cost=1.0, unit_harm=1.0, sense=1):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(
            range(2), bounds=(0, TOP * unit_u), initialize=dict(enumerate(self.start * unit_u))
        )
        u = [each / unit_u for each in m.u.values()]
        ys = []

        def dot(weights, items):
            return sum(float(w) * each for w, each in zip(weights, items, strict=True) if w)

        @m.OptimalValue(range(len(self.players)), expose=True)
        def player(b, k):
            p = self.players[k]
            b.y = pyo.Var(range(len(p.c)), bounds=(0, TOP * unit_y))
            y = [each / unit_y for each in b.y.values()]
            ys.append(y)
            b.rows = pyo.ConstraintList()
            for a, tilt, side, shift in zip(p.A, p.M, p.b, p.B, strict=True):
                if a.any() or tilt.any() or shift.any():
                    b.rows.add(dot(a, y) + u[0] * dot(tilt, y) - dot(shift, u) <= side)
            cost = dot(p.c, y) + sum(u[j] * dot(p.C[:, j], y) for j in range(2))
            b.cost = pyo.Objective(
                expr=sense * unit_cost * (cost + p.curved(y, pyo.exp)), sense=sense
            )

        harm = sum(
            dot(p.d, y) + sum(u[j] * dot(p.D[:, j], y) for j in range(2))
            for p, y in zip(self.players, ys, strict=True)
        )
        if self.pull:
            harm += self.pull * sum((each - 1) ** 2 for each in u)
        m.harm = pyo.Objective(expr=unit_harm * harm)
        if self.load is not None:
            m.cap = pyo.Constraint(expr=sum(y[0] for y in ys) <= self.load * len(ys))
        return m

    def values(self, u):
        """The leader's objective at the best and at the worst tie, and the loads: at that best tie,
        and the largest. None if a follower is infeasible."""
        total = np.array([1, 1, 0, 0]) * self.pull * ((u - 1) ** 2).sum()
        for p in self.players:
            optima = p.optima(u)
            if not len(optima):
                return None
            harms = optima @ (p.d + p.D @ u)
            loads = optima[:, 0] / len(self.players)
            total += [harms.min(), harms.max(), loads[harms.argmin()], loads.max()]
        return total

    def best(self, u):
        """The objective at the best tie, if that is feasible."""
        found = self.values(u)
        return np.inf if found is None or found[2] > (self.load or np.inf) else found[0]

    def check(self, m, record, unit_u=1.0, unit_harm=1.0, directions=8):
        """The objective and the worst tie are true, and a success has no descent nearby."""
        u = np.array([each.value for each in m.u.values()]) / unit_u
        objective = record.objective / unit_harm
        best, worst, _, most = self.values(u)
        assert best - 1e-5 <= objective <= worst + 1e-5, (best, objective, worst)
        is_broken = most > (self.load or np.inf) + 1e-5
        assert record.worst_objective / unit_harm == approx(
            np.inf if is_broken else worst, abs=1e-5
        )
        # Among ties that are equal for the leader, another one may have a descent.
        has_ties = any(np.ptp(p.optima(u), axis=0).max() > 1e-5 for p in self.players)
        if record.status not in ("optimal", "locallyOptimal") or (has_ties and worst < best + 1e-5):
            return
        for angle in np.arange(directions) * 2 * np.pi / directions:
            near = np.clip(u + NEARBY * np.array([np.cos(angle), np.sin(angle)]), 0, TOP)
            near = np.where([each.is_integer() or each.fixed for each in m.u.values()], u, near)
            assert self.best(near) >= objective - 1e-2 * NEARBY, (
                u,
                near,
                self.best(near),
                objective,
            )
