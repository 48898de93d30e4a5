"""The default method beside the paper's, the KKT form, the extensive form and DCCP."""

from __future__ import annotations

import tracemalloc

import numpy as np

from .instances import dc, inverse, power
from .peers import extensive, kkt, least_squares
from .timing import header, ours, row, timed

SEEDS = range(30)
FEW_SEEDS = range(3)  # where one run takes a quarter of a minute


def _ours(instance, **options):
    model = instance.model()
    record, seconds = ours(model, **options)
    return instance.error(inverse.point(model)), seconds, record.subproblems


def _kkt(instance):
    model = kkt.model(instance)
    seconds = timed(kkt.solve, model)[1]
    return instance.error(inverse.point(model)), seconds, np.nan


def _least_squares(instance):
    x, seconds = timed(least_squares.solve, instance)
    return instance.error(x), seconds, np.nan


def _compare(instances, methods) -> None:
    header(
        "method",
        "error <= 1e-6",
        "median error",
        "median subproblems",
        "median seconds",
        "over ours",
    )
    runs = np.array([[method(instance) for method in methods.values()] for instance in instances])
    for name, (errors, seconds, steps) in zip(methods, runs.transpose(1, 2, 0), strict=True):
        exact = f"{(errors <= 1e-6).sum()} of {len(errors)}"
        ratio = np.median(seconds / runs[:, 0, 1])
        row(name, exact, np.median(errors), np.median(steps), np.median(seconds), ratio)
    print(f"\nOur worst error: {runs[:, 0, 0].max():.1e}; subproblems: {runs[:, 0, 2].max():.0f}.")


def paper_size() -> None:
    methods = {
        "default": _ours,
        "default, starts=8": lambda instance: _ours(instance, starts=8),
        "KKT with Ipopt": _kkt,
        "least_squares": _least_squares,
    }
    _compare(map(inverse.generate, SEEDS), methods)


def plain() -> None:
    methods = {"default": _ours, "plain": lambda instance: _ours(instance, method="plain")}
    _compare(map(inverse.generate, FEW_SEEDS), methods)


def large() -> None:
    _compare(map(inverse.large, FEW_SEEDS), {"default, large": _ours, "KKT with Ipopt": _kkt})


def constrained() -> None:
    header("problem", "truly feasible", "objective <= 1e-6")
    feasible = exact = 0
    for instance in map(inverse.constrained, SEEDS):
        model = instance.model()
        found = ours(model)[0].feasible and instance.violation(inverse.point(model)) <= 1e-7
        feasible = feasible + found
        exact = exact + (found and instance.error(inverse.point(model)) <= 1e-6)
    row("(41)", feasible, exact)


def against_extensive_form(instance, model) -> None:
    header("scenarios", "our seconds", "Ipopt's", "ratio", "our objective", "Ipopt's")
    seconds = ours(model)[1]
    peer = extensive.model(instance)
    peer_seconds = timed(extensive.solve, peer)[1]
    objectives = (f"{instance.objective(*power.decision(m)):.8f}" for m in (model, peer))
    row(instance.scenarios, seconds, peer_seconds, peer_seconds / seconds, *objectives)


def power_planning() -> None:
    instance = power.generate(4000)
    against_extensive_form(instance, instance.model())


def difference_of_convex() -> None:
    from .peers import dccp_peer

    header("problem", "best", "ours", "DCCP's", "our ms", "DCCP's ms", "ratio")
    ratios = []
    for problem in dc.BENCHMARK:
        runs = []
        for _ in range(3):
            model = problem.model()
            (program, x) = dccp_peer.model(problem)
            runs.append((ours(model)[1], timed(dccp_peer.solve, program)[1]))
        mine, theirs = np.min(runs, axis=0)
        with np.errstate(all="ignore"):
            failed = (
                x.value is None
                or program.status != "optimal"
                or not problem.violation(x.value) + 0 * problem.objective(x.value) <= 1e-4
            )
            reached = "failed" if failed else f"{problem.objective(x.value):.6f}"
        ratios += [] if failed else [theirs / mine]
        found = f"{problem.objective(inverse.point(model)):.6f}"
        row(
            problem.name,
            f"{problem.best:.6f}",
            found,
            reached,
            1e3 * mine,
            1e3 * theirs,
            theirs / mine,
        )
    print(
        f"\nGeometric mean of the ratios where DCCP succeeds: {np.exp(np.mean(np.log(ratios))):.1f}"
    )


def growth() -> None:
    header("blocks", "ms per step, reading apart", "ms per step, in all", "peak MB")
    for blocks in (110, 1100):
        instance = inverse.generate(0, m=blocks)
        record, seconds = ours(instance.model())
        model = instance.model()
        times = [step["seconds"] for step in record.history]
        tracemalloc.start()
        ours(model)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(blocks, 1e3 * np.diff(times).mean(), 1e3 * seconds / len(times), peak / 1e6)


PARTS = [
    paper_size,
    plain,
    large,
    constrained,
    power_planning,
    difference_of_convex,
    growth,
]
