"""The time per subproblem of the paper's method, beside the bare solver calls on its arrays."""

from __future__ import annotations

import time
from unittest import mock

import clarabel
import daqp
import numpy as np

from .instances import inverse
from .timing import header, ours, row

STEPS = 300


def overhead() -> None:
    header("seed", "ms per subproblem", "bare Clarabel and DAQP calls, ms", "ratio")
    for seed in range(3):
        instance = inverse.generate(seed)
        options = {"method": "plain", "iteration_limit": STEPS}
        with (
            mock.patch("clarabel.DefaultSolver", wraps=clarabel.DefaultSolver) as outer,
            mock.patch("daqp.solve", wraps=daqp.solve) as inner,
        ):
            ours(instance.model(), **options)
        calls = [[(c.args, c.kwargs) for c in each.call_args_list] for each in (outer, inner)]
        whole = []
        bare = []
        for _ in range(3):
            record, seconds = ours(instance.model(), **options)
            began = time.perf_counter()
            for arguments, _ in calls[0]:
                clarabel.DefaultSolver(*arguments).solve()
            for arguments, keywords in calls[1]:
                daqp.solve(*arguments, **keywords)
            whole.append(1e3 * seconds / record.subproblems)
            bare.append(1e3 * (time.perf_counter() - began) / record.subproblems)
        row(seed, np.median(whole), np.median(bare), np.median(whole) / np.median(bare))


PARTS = [overhead]
