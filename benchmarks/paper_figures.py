"""Redraw the paper's Figures 2 to 5 with `method='plain'`: `python -m benchmarks.paper_figures`."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyomo_adc as adc

from .instances import inverse
from .timing import ours

STEPS = 3000  # subproblems in a run, at most; four times as many for Figure 2


def run(instance, label, axes, rho, offset, steps, **options):
    schedule = adc.PowerSchedule(rho, offset)
    record, _ = ours(
        instance.model(), method="plain", schedule=schedule, iteration_limit=steps, **options
    )
    rows = [row for row in record.history if row["kind"] == "true"] or record.history
    print(
        f"  {label}: {record.status}, k = {rows[-1]['k']}, {record.subproblems} subproblems,",
        end=" ",
    )
    print(f"objective {rows[-1]['objective']:.3g}, gamma from {rows[0]['gamma']:.2g}", flush=True)
    by_k = {row["k"]: row["objective"] for row in rows}
    curves = {
        "outer": (list(by_k), list(by_k.values())),
        "inner": ([row["objective"] for row in rows],),
    }
    for kind, ax in axes.items():
        ax.semilogy(*curves[kind], label=label)
        ax.set(
            xlabel="outer iteration k" if kind == "outer" else "subproblems in all",
            ylabel="true objective",
        )
    return rows


def started(instance, number):
    return replace(
        instance, start=np.random.default_rng(number).uniform(-1, 1, len(instance.start))
    )


def figure_2(left, right, steps):
    options = {"tolerance": 1e-3, "min_outer_iterations": 40}
    rows = run(
        inverse.generate(0),
        "rho = 1.5",
        {"outer": left, "inner": right},
        1.5,
        1,
        4 * steps,
        **options,
    )
    last = {row["k"]: (at, row["objective"]) for at, row in enumerate(rows)}
    for tolerance, least, marker in ((1e-1, 10, "o"), (1e-2, 20, "s"), (1e-3, 40, "^")):
        k = max(least, round(np.ceil(tolerance ** (-1 / 1.5) - 1 - 1e-9)))
        if k in last:
            print(
                f"  tolerance {tolerance:g}: k = {k}, {last[k][0] + 1} subproblems, "
                f"objective {last[k][1]:.3g}"
            )
            for ax, position in ((left, k), (right, last[k][0])):
                ax.plot(position, last[k][1], marker, label=f"stop at tolerance {tolerance:g}")


def figure_3(left, right, steps):
    for rho in (0.5, 1.0, 1.5, 2.5):
        axes = {"outer": left, "inner": right}
        run(inverse.generate(0), f"rho = {rho}", axes, rho, 1, steps, min_outer_iterations=10)
    left.set_xlim(-2, 105)


def figure_4(left, right, steps):
    for number in range(1, 6):
        instance = started(inverse.generate(0), number)
        axes = {"outer": left, "inner": right}
        run(instance, f"start {number}", axes, 1.5, 1, steps, min_outer_iterations=10)


def figure_5(left, right, steps):
    options = {"tolerance": 2e-2, "min_outer_iterations": 5}
    instance = inverse.constrained(0)
    for offset, rho in ((10, 2.5), (30, 1.5), (15, 2.0)):
        run(
            instance,
            f"offset {offset}, rho = {rho}",
            {"inner": left},
            rho,
            offset,
            steps,
            **options,
        )
    for number in range(1, 6):
        run(
            started(instance, number),
            f"start {number}",
            {"inner": right},
            2.5,
            10,
            steps,
            **options,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--into", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--only", type=int, choices=range(2, 6), help="one figure's number")
    arguments = parser.parse_args()
    figures = {2: figure_2, 3: figure_3, 4: figure_4, 5: figure_5}
    for draw in [figures[arguments.only]] if arguments.only else figures.values():
        print(draw.__name__)
        figure = Figure(figsize=(9, 3.3), layout="constrained")
        draw(*figure.subplots(1, 2), arguments.steps)
        for ax in figure.axes:
            ax.legend(fontsize="small")
        figure.savefig(arguments.into / f"paper_{draw.__name__}.png", dpi=100)


if __name__ == "__main__":
    main()
