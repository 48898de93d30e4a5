"""Random games of several levels against enumeration: `python -m benchmarks.random_levels`."""

from __future__ import annotations

import argparse
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

from .instances.games import DISGUISES, KINDS, Player, Writer, best_replies, draw, outcome

SECONDS = 30.0  # a hundred times a usual run
ROOM = 1e-5  # far less than any two values of a game differ by


def fault(kind: str, disguise: str, seed: int) -> str:
    """What the solver got wrong in one game, or an empty text."""
    game = draw(kind, seed)
    right = float(best_replies(game)[0])
    writer = Writer(game, disguise, seed)
    record = pyo.SolverFactory("prox_adc").solve(writer.model, time_limit=SECONDS).adc
    if right == math.inf:
        return "" if record.status == "infeasible" else f"{record.status}, but is infeasible"
    if record.status != "optimal":
        return f"{record.status}, but has the optimum {right}. {record.message}"
    objective, bound = map(writer.undisguised, (record.objective, record.bound))
    if abs(objective - right) > ROOM or bound > right + ROOM:
        return f"objective {objective} and bound {bound}, but has the optimum {right}"
    if abs(writer.undisguised(pyo.value(writer.model.cost)) - right) > ROOM:
        return f"pyo.value gives {pyo.value(writer.model.cost)}"
    if game.follower and not _is_worst_tie(writer, game, record.worst_objective):
        return f"the worst objective is not {record.worst_objective}"
    return _wrong_reply(writer, writer.model, game, ())


def _wrong_reply(writer: Writer, block, player: Player, above: tuple) -> str:
    """The name of a level whose loaded integers are not optimal for it."""
    value, replies = best_replies(player, above)
    if not math.isfinite(value):
        return ""
    own = writer.integers(block)
    if own + (writer.integers(block.follower) if player.follower else ()) not in replies:
        return f"{block.name} is at {own}"
    pairs = zip(block.terms.values(), player.children, strict=True)
    return "".join(_wrong_reply(writer, term, child, above + own) for term, (_, child) in pairs)


def _is_worst_tie(writer: Writer, game: Player, reported: float | None) -> bool:
    own = writer.integers(writer.model)
    worst = max(outcome(game, (), own + tie, []) for tie in best_replies(game.follower, own)[1])
    return reported is not None and math.isclose(writer.undisguised(reported), worst, abs_tol=ROOM)


def _judged(case: tuple[str, str, int]) -> str:
    try:
        return fault(*case)
    except Exception as error:
        return repr(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="seeds for each kind of game")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--processes", type=int, default=1)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    cases = [
        (kind, disguise, seed)
        for kind in given.kinds
        for seed in seeds
        for disguise in ("none", DISGUISES[1 + seed % (len(DISGUISES) - 1)])
    ]
    faults: Counter[str] = Counter()
    with ProcessPoolExecutor(given.processes) as pool:
        for case, found in zip(cases, pool.map(_judged, cases), strict=True):
            faults[case[0]] += bool(found)
            if found:
                print(*case, found, flush=True)
    print(f"{len(cases):,} runs, half of them in disguise. Faults: {dict(faults)}")
    sys.exit(faults.total() > 0)


if __name__ == "__main__":
    main()
