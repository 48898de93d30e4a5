"""Solve random models in disguise, and check each status: `python -m benchmarks.disguises`."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .cases import KNOWN, Case, plan, sample
from .catalog import DISGUISES
from .families import DELICATE, FAMILIES, GROUPS
from .held_out import HELD_OUT
from .judge import run
from .report import summary

SEEDS = 10  # with PAIRS, this makes over 5,000 runs
PAIRS = 20
DELICATE_SEEDS = 70  # with and without a gap, this makes over 3,000 runs
TIME_LIMIT = 10.0  # a hundred times a usual run


def _parser() -> argparse.ArgumentParser:
    groups = " ".join(f"The group {name}: {', '.join(group)}." for name, group in GROUPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"{groups} Disguises: {', '.join(DISGUISES)}."
    )
    add = parser.add_argument
    add(
        "--families",
        nargs="+",
        choices=[*GROUPS, *FAMILIES],
        default=["ordinary"],
        metavar="NAME",
        help="families, or groups of them",
    )
    add("--disguises", nargs="+", choices=KNOWN, metavar="NAME")
    add("--first", type=int, default=0, help="the first seed")
    add("--count", type=int, help=f"how many seeds: {SEEDS}, or {DELICATE_SEEDS} if delicate")
    add("--pairs", type=int, default=PAIRS, help="pairs of disguises for each family and seed")
    add("--held-out", action="store_true", help="run the disguises that are kept from tuning")
    add("--processes", type=int, default=1)
    add("--method", choices=["accelerated", "plain"], default="accelerated")
    add("--gap", type=float, help="ask for a proof")
    add("--time-limit", type=float, default=TIME_LIMIT, help="seconds for each run")
    add("--case", type=Case.named, help="solve one case with a log, as in qcqp:units+paid_1e9:3")
    add("--print-model", action="store_true", help="with --case, print the model first")
    return parser


def _cases(given: argparse.Namespace, disguises: list[str]) -> list[Case]:
    """A delicate family gets a sample of the disguises, unless they were named."""
    families = dict.fromkeys(each for name in given.families for each in GROUPS.get(name, [name]))
    sampled = [name for name in families if name in DELICATE and not given.disguises]
    planned = [name for name in families if name not in sampled]
    partners = DISGUISES if given.held_out else None

    def seeds(usual: int) -> range:
        return range(given.first, given.first + (usual if given.count is None else given.count))

    cases = plan(planned, disguises, seeds(SEEDS), given.pairs, partners)
    return cases + sample(sampled, disguises, seeds(DELICATE_SEEDS), partners)


def _run_all(cases: list[Case], processes: int, options: dict) -> list:
    solve = partial(run, **options)
    if processes == 1:
        return list(map(solve, cases))
    with ProcessPoolExecutor(processes) as pool:
        return list(pool.map(solve, cases, chunksize=5))


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    given = parser.parse_args(argv)
    options = {"method": given.method, "time_limit": given.time_limit, "gap": given.gap}
    if given.case:
        if given.print_model:
            given.case.build().model.pprint()
        verdicts = [run(given.case, tee=True, **options)]
        print(f"{given.case} is {verdicts[0].outcome}: {verdicts[0].detail}")
    else:
        disguises = given.disguises or list(HELD_OUT if given.held_out else DISGUISES)
        if not given.held_out and HELD_OUT.keys() & set(disguises):
            parser.error("a held-out disguise needs --held-out")
        cases = _cases(given, disguises)
        if not cases:
            parser.error("these choices leave no case to run")
        verdicts = _run_all(cases, given.processes, options)
        print(summary(verdicts))
    return int(any(verdict.outcome in ("false", "crashed") for verdict in verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
