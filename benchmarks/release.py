"""Today's package beside the release: `python -m benchmarks.release [workload ...]`.

Each workload runs in two fresh processes at once, one on each package, so both meet the same load.
"""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from . import limits, value_at_risk
from .instances import dc, inverse, power, quantiles
from .instances.portfolio import BEST_KNOWN, SHARES, portfolio, simulated, sp500
from .timing import certified, header, ours, row, timed

RELEASE = "2d24633ceb34e4b8811db72d8341b11c0a12c111"
ROOT = Path(__file__).resolve().parents[1]


def _inverse(make, seeds, **options):
    runs = []
    errors = []
    for instance in map(make, range(seeds)):
        model = instance.model()
        runs.append(ours(model, **options))
        errors.append(instance.error(inverse.point(model)))
    return runs, f"{np.sum(np.array(errors) <= 1e-6)} exact, mean error {np.mean(errors):.2g}"


def _difference_of_convex():
    runs = []
    best = 0
    for problem in dc.BENCHMARK:
        runs.append(min((ours(problem.model()) for _ in range(3)), key=lambda run: run[1]))
        best += runs[-1][0].objective <= problem.best + 1e-5
    return runs, f"{best} best"


def _portfolios(**options):
    history = sp500()
    runs = []
    gaps = []
    for days, bests in BEST_KNOWN.items():
        for share, best in zip(SHARES, bests, strict=True):
            limit = value_at_risk.limit_of(history[-days:], share)
            runs.append(ours(portfolio(history[-days:], limit, 0.95), **options))
            gaps.append(value_at_risk.gap_of(runs[-1][0].objective, best, limit))
    return runs, f"gap {np.mean(gaps):.2f}%, worst {np.max(gaps):.2f}%"


def _backtest(**options):
    history = sp500()
    records, seconds = timed(lambda: [r for _, r in quantiles.backtest(history, **options)])
    runs = [(record, seconds / len(records)) for record in records]
    return runs, f"mean VaR {np.mean([record.objective for record in records]):.6g}"


def _one(build):
    run = ours(build())
    return [run], f"objective {run[0].objective:.8g}"


WORKLOADS = {
    "inverse": partial(_inverse, inverse.generate, 30),
    "inverse_starts": partial(_inverse, inverse.generate, 10, starts=8),
    "inverse_plain": partial(_inverse, inverse.generate, 1, method="plain"),
    "inverse_large": partial(_inverse, inverse.large, 3),
    "lp_blocks": partial(_inverse, inverse.lp_blocks, 30),
    "noisy": partial(_inverse, inverse.noisy, 30),
    "constrained": partial(_inverse, inverse.constrained, 30),
    "difference_of_convex": _difference_of_convex,
    "power_4000_blocks": partial(_one, lambda: power.generate(4000).model()),
    "power_10000": partial(_one, lambda: power.generate(10_000).stacked_model()),
    "power_100000": partial(_one, lambda: power.generate(100_000).stacked_model()),
    "portfolios": _portfolios,
    "portfolios_at_effort_0.2": partial(_portfolios, effort=0.2),
    "backtest_at_effort_0.1": partial(_backtest, effort=0.1),
    "portfolio_500_assets": partial(_one, lambda: portfolio(simulated(10_000, 500), None, 0.95)),
    "portfolio_10000": partial(_one, lambda: portfolio(simulated(10_000), None, 0.95)),
    "portfolio_100000": partial(_one, lambda: portfolio(simulated(100_000), None, 0.95)),
    "joint_norm": partial(_one, lambda: value_at_risk.joint_norm_model()[0]),
    "long_sum": partial(_one, lambda: limits.long_sum(100_000)),
    "folded_maximum": partial(_one, lambda: limits.folded_maximum(10_000, 0.9999)),
    "dense_quadratic": partial(_one, lambda: limits.dense_quadratic(300)),
}


def _measure(name: str) -> None:
    ours(dc.BENCHMARK[0].model())  # so that neither side pays for late imports
    runs, quality = WORKLOADS[name]()
    quality = f"{sum(certified(record) for record, _ in runs)} of {len(runs)} certified, {quality}"
    steps = sum(record.subproblems for record, _ in runs)
    print(json.dumps([sum(seconds for _, seconds in runs), steps, quality]))


def _started(name: str, package: str | Path) -> subprocess.Popen:
    """The working directory comes first on the path, so it chooses the package."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    code = f"from benchmarks.release import _measure; _measure({name!r})"
    environment = {**os.environ, **threads, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=package, env=environment, stdout=subprocess.PIPE)


def main() -> None:
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", RELEASE, "pyomo_adc"]
    header("workload", "seconds", "ratio", "subproblems", "release's", "result", "release's")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(subprocess.check_output(command))).extractall(folder)
        for name in sys.argv[1:] or WORKLOADS:
            both = [_started(name, package) for package in (ROOT, folder)]
            new, old = (json.loads(process.communicate()[0]) for process in both)
            row(name, new[0], new[0] / old[0], new[1], old[1], new[2], old[2])


if __name__ == "__main__":
    main()
