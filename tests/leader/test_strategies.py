"""Each strategy for a leader on a model that needs it, against a grid or a MILP."""

import itertools

import numpy as np
import pytest

from benchmarks.ablation import without
from benchmarks.instances.fields import irrigation
from pyomo_adc.leader import lines
from pyomo_adc.leader.segments import Segments
from pyomo_adc.search.strategies.full_space import FullSpace
from pyomo_adc.search.strategies.scans import Scans
from pyomo_adc.search.strategies.vertices import Vertices
from tests.leader.games import TOP, Game
from tests.support import solve, solved


@pytest.mark.parametrize(
    "kind, seed, moves, pull",
    [(Vertices, 2, "costs", 0), (Scans, 1, "costs", 1), (FullSpace, 18, "costs sides", 0)],
)
def test_a_model_that_needs_it(kind, seed, moves, pull):
    game = Game(seed, ["lp"], moves, pull=pull)
    m = game.model()
    record = solve(m).adc
    game.check(m, record)
    grid = itertools.product(np.linspace(0, TOP, 6), repeat=2)
    assert record.objective <= min(game.best(np.array(u)) for u in grid) + 1e-6
    with without(kind):
        assert solved(game.model()) > record.objective + 1e-2


@pytest.mark.parametrize("seed", [0, 2])
def test_a_tie_is_split_to_meet_a_row_of_the_leader(seed):
    farms = irrigation(6, 2, seed)
    best = farms.peer(np.inf)
    assert solved(farms.model()) == pytest.approx(best, rel=1e-4)
    with without(FullSpace):
        assert solved(farms.model()) > best + 1e-2 * abs(best)


def test_a_line_is_scanned_only_once(monkeypatch):
    game = Game(1, ["lp"], "costs", pull=1)
    solves = []
    along = Segments.along
    monkeypatch.setattr(Segments, "along", lambda *given: solves.append(1) or along(*given))
    value = solved(game.model())
    with_memory = len(solves)
    monkeypatch.setattr(lines, "REMEMBERED", 0)
    assert solved(game.model()) == pytest.approx(value)
    assert with_memory < len(solves) - with_memory
