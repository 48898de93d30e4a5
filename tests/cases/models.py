"""Problems from the literature, whose optima are known."""

import pyomo.environ as pyo

import pyomo_adc as adc


def farm_recourse(b, x, k, money=1.0, acre=1.0):
    b.buy = pyo.Var(range(2), within=pyo.NonNegativeReals)
    b.sell = pyo.Var(range(4), within=pyo.NonNegativeReals)
    b.sell[2].setub(6000)
    b.wheat = pyo.Constraint(expr=2.5 * k * x[0] / acre + b.buy[0] - b.sell[0] >= 200)
    b.corn = pyo.Constraint(expr=3 * k * x[1] / acre + b.buy[1] - b.sell[1] >= 240)
    b.beets = pyo.Constraint(expr=b.sell[2] + b.sell[3] <= 20 * k * x[2] / acre)
    sales = 170 * b.sell[0] + 150 * b.sell[1] + 36 * b.sell[2] + 10 * b.sell[3]
    b.cost = pyo.Objective(expr=money * (238 * b.buy[0] + 210 * b.buy[1] - sales))


def farmer(money=1.0, acre=1.0, **recourse):
    """Birge and Louveaux: -108390 at (170, 80, 250)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.land = pyo.Constraint(expr=sum(m.x.values()) <= 500 * acre)
    recourse = recourse or {"rule": lambda b, k: farm_recourse(b, m.x, k, money, acre)}
    m.f = adc.OptimalValue([0.8, 1, 1.2], **recourse)
    planting = money * (150 * m.x[0] + 230 * m.x[1] + 260 * m.x[2]) / acre
    m.cost = pyo.Objective(expr=planting + sum(f.expr for f in m.f.values()) / 3)
    return m


def lands(with_row=True, copies=1):
    """Louveaux and Smeers: 381.853333, on the edge of the recourse's domain."""
    m = pyo.ConcreteModel()
    chances = {3: 0.3, 5: 0.4, 7: 0.3}
    m.x = pyo.Var(range(4), within=pyo.NonNegativeReals, initialize=0)
    building = sum(k * m.x[i] for i, k in enumerate((10, 7, 16, 6)))
    m.budget = pyo.Constraint(expr=building <= 120)
    if with_row:
        m.least = pyo.Constraint(expr=sum(m.x.values()) >= 12)

    @m.OptimalValue(list(chances), range(copies))
    def f(b, demand, copy):
        b.y = pyo.Var(range(4), range(3), within=pyo.NonNegativeReals)
        b.room = pyo.Constraint(range(4), rule=lambda b, i: sum(b.y[i, :]) <= m.x[i])
        b.need = pyo.Constraint(range(3), rule=lambda b, j: sum(b.y[:, j]) == (demand, 3, 2)[j])
        a = (40, 45, 32, 55)
        t = (1, 0.6, 0.1)
        b.cost = pyo.Objective(expr=sum(a[i] * t[j] * b.y[i, j] for i, j in b.y))

    m.cost = pyo.Objective(
        expr=building + sum(chances[d] * m.f[d, c].expr for d, c in m.f) / copies
    )
    return m


def cattle_feed():
    """Hock and Schittkowski's 73, with the exact quantile: 29.894291."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), within=pyo.NonNegativeReals)
    dot = lambda weights: sum(w * m.x[j] for j, w in enumerate(weights))  # noqa: E731
    m.whole = pyo.Constraint(expr=dot([1] * 4) == 1)
    m.fat = pyo.Constraint(expr=dot((2.3, 5.6, 11.1, 1.3)) >= 5)
    law = adc.Normal((12, 11.9, 41.8, 52.1), (0.28, 0.19, 20.5, 0.62), m.x)
    m.protein = adc.ValueAtRisk(gain=law, level=0.95)
    m.enough = pyo.Constraint(expr=m.protein.expr >= 21)
    m.cost = pyo.Objective(expr=dot((24.55, 26.75, 39, 40.5)))
    return m


#: From BASBLib, and the last two with an interior follower. Each has the bounds of x, those of
#: the y, the leader's and the follower's costs, the follower's rows, and the best value.
BILEVEL = {
    "sib_1997_02": (
        (0, 10), [(0, 10)], lambda x, y: x - 4 * y[0], lambda x, y: y[0],
        lambda x, y: [x + y[0] >= 3, y[0] <= 2 * x, 2 * x + y[0] <= 12, 3 * x - 2 * y[0] <= 4], -12,
    ),
    "b_1991_02": (
        (2, 4), [(0, 10)] * 2, lambda x, y: x + y[1], lambda x, y: 2 * y[0] + x * y[1],
        lambda x, y: [y[0] + y[1] >= x + 4], 2,
    ),
    "cw_1990_02": (
        (0, 8), [(0, 8)], lambda x, y: (x - 3) ** 2 + (y[0] - 2) ** 2, lambda x, y: (y[0] - 5) ** 2,
        lambda x, y: [y[0] <= 2 * x + 1, x - 2 * y[0] <= -2, x + 2 * y[0] <= 14], 5,
    ),
    "tracking": (
        (-5, 5), [(-5, 5)], lambda x, y: (x - 1) ** 2 + (y[0] - 3) ** 2,
        lambda x, y: (y[0] - x) ** 2, lambda x, y: [], 2,
    ),
    "stackelberg": (
        (0, 10), [(0, 10)], lambda x, y: -x * (12 - x - y[0]),
        lambda x, y: -y[0] * (12 - x - y[0]), lambda x, y: [], -18,
    ),
    "mb_2007_02": ((0, 1), [(-1, 1)], lambda x, y: y[0], lambda x, y: -y[0], lambda x, y: [], None),
    "mb_2007_04": (
        (0, 1), [(-0.5, 1)], lambda x, y: y[0], lambda x, y: -y[0] ** 2, lambda x, y: [], None,
    ),
}  # fmt: skip


def bilevel(name, expose):
    outer, inner, leader, follower, rows, _ = BILEVEL[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=outer)

    def declare(b):
        b.y = pyo.Var(range(len(inner)), bounds=lambda b, j: inner[j])
        b.rows = pyo.ConstraintList()
        for row in rows(m.x, b.y):
            b.rows.add(row)

    m.follower = adc.OptimalValue(rule=declare, expose=expose)
    m.follower.cost = pyo.Objective(expr=follower(m.x, m.follower.y))
    if not expose:
        declare(m)
        m.optimal = pyo.Constraint(expr=follower(m.x, m.y) <= m.follower.expr)
    y = m.follower.y if expose else m.y
    if name == "mb_2007_02":
        m.sign = pyo.Constraint(expr=y[0] <= 0)
    m.cost = pyo.Objective(expr=leader(m.x, y))
    return m
