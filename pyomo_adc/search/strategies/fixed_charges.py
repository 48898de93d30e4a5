"""Fixed charges, spread over the flows that they allow (dynamic slope scaling)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_adc.budget import simplex_work
from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.solution import Status
from pyomo_adc.milp.model import Milp
from pyomo_adc.milp.tightening import narrowed, tightened
from pyomo_adc.search.exact_model import ExactModel
from pyomo_adc.search.integers import is_binary
from pyomo_adc.search.strategy import OPENING, Strategy

UNUSED = 0.05  # of the mean use: what a closed switch is taken to have, so that its price is finite
USED = 1e-7  # of a row's capacity: more than an LP leaves
DETERRENT = 3.0  # times the price of a closed switch, for those that a kick closes
CLOSED = 0.7  # switches that a kick closes on average, beyond the first
WORSE = 0.01  # of the cost: the next kick starts from a point that is worse by less


class Design(NamedTuple):
    """A solution of the LP with the switches that it needs, and its true cost."""

    cost: float
    point: Vector
    use: Vector  # by column: the shares of their capacity that a switch's rows use, in all


class FixedCharges(Strategy):
    """It serves MILPs whose integers are all *switches*: binaries that cost something and only
    loosen rows, as in `flow <= capacity * open`.

    Their relaxation is weak. So all are opened, and each charge is divided by its last use and put
    on the flows, which majorizes a concave cost. At a stall a few switches are made dear.
    """

    name = "fixed charges"
    patience = 150

    def priority(self) -> float | None:
        problem = self.problem
        if not (self.search.has_integers and problem.is_convex):
            return None
        if (is_binary(problem) != problem.integer).any():
            return None
        graph = problem.graph
        is_switch = np.isin(np.arange(graph.size), graph.variables[problem.integer])
        applies = _are_switches(is_switch, problem.costs, problem.rows, problem.equal)
        return OPENING if applies else None

    def run(self) -> Iterator[None]:
        model = self.search.linear_model
        milp = None if model is None else narrowed(Milp.of(model.formulation.built()), np.inf)
        if model is None or milp is None:
            return
        self._milp = milp = tightened(milp)
        self._switches = milp.integer & milp.is_free
        if not _are_switches(self._switches, milp.cost, milp.rows, milp.equal):
            return
        self._open_all()
        current = self._descended(model, np.ones(milp.width), 0.0)
        random = self.search.random
        while current is not None and current.use.any():
            yield
            used = np.flatnonzero(current.use)
            closed = random.permutation(used)[: 1 + random.poisson(CLOSED)]
            found = self._descended(model, current.use, np.isin(np.arange(milp.width), closed))
            if found is not None and found.cost < current.cost + WORSE * abs(current.cost):
                current = found

    def _open_all(self) -> None:
        """Make the LP with all switches open, in which a row with one flow is a bound; and the
        functions that give each row's use."""
        milp = self._milp
        is_switched = milp.reading(self._switches) & milp.reading(~milp.integer)
        rows = milp.with_rows(is_switched).rows
        switches = rows.entries(self._switches[rows.columns])
        flows = rows.entries(~self._switches[rows.columns])
        self._owners = switches.columns
        self._uses = flows.take(switches.rows) * (-1 / switches.values)
        flowing = milp.with_rows(milp.reading(~milp.integer)).fixed_at(milp.ends[:, 1])
        opened = tightened(narrowed(flowing, np.inf) or flowing)
        is_bound = np.bincount(opened.rows.rows, minlength=len(opened.rows)) <= 1
        program = opened.with_rows(~is_bound).program()
        widths = np.diff(opened.ends)[:, 0]
        scale = np.where((widths > 0) & (widths < np.inf), widths, 1.0)
        self._lp = PersistentLP(program.with_columns(scale=scale))
        self._entries = program.entries

    def _descended(self, model: ExactModel, use: Vector, closed: Mask | float) -> Design | None:
        """The best design from prices that follow their use, while the cost falls. At first the
        `closed` switches are dear."""
        best = None
        while True:
            unused = UNUSED * use[use > 0].mean()
            found = self._solved(
                self._milp.cost * (1 / (use + unused) + DETERRENT * closed / unused)
            )
            if found is None or (best is not None and found.cost >= best.cost):
                break
            best, use, closed = found, found.use, 0.0
            if not use.any():
                break
        incumbent = self.incumbents.feasible
        if best is not None and (incumbent is None or best.cost < incumbent.objective):
            self.search.offer(model.point(best.point))
        return best

    def _solved(self, prices: Vector) -> Design | None:
        """The design for these prices of each switch's use."""
        milp = self._milp
        lp = self._lp
        slopes = milp.cost * ~milp.integer + self._uses.transposed(prices[self._owners], milp.width)
        status = lp.solve(self.search.watch.check(), lp.direction(slopes))
        self.search.budget.charge(simplex_work(self._entries, lp.pivots))
        if status is not Status.OPTIMAL:
            return None
        shares = self._uses(lp.point)
        use = group_sum(self._owners, shares * (shares > USED), milp.width)
        point = np.where(self._switches, use > 0, lp.point)
        return Design(milp.objective(point), point, use)


def _are_switches(marked: Mask, costs: Vector, rows: Affine, equal: Mask) -> bool:
    """Whether the marked columns all cost something, and only loosen rows with other columns."""
    has_others = group_sum(rows.rows, ~marked[rows.columns] * 1.0, len(rows)) > 0
    entries = rows.entries(marked[rows.columns] & has_others[rows.rows])
    loosens = (entries.values <= 0).all() and not equal[entries.rows].any()
    return bool(marked.any() and loosens and (costs[marked] > 0).all())
