"""The `tee` table, on the screen and in a file."""

from __future__ import annotations

import math
import os
import sys
import time
from typing import Any

import numpy as np

from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.graph.problem import Problem
from pyomo_adc.plugins.results import Record, printable
from pyomo_adc.reading.model import Reading
from pyomo_adc.search.incumbents import Standing

HEADER = (
    "   step start strategy               k  kind           gamma        objective violation   "
    "length  seconds"
)
SECONDS_BETWEEN_SEARCH_ROWS = 0.5  # a search takes thousands of tiny steps


class Log:
    """The log of one solve. It is a context manager, which closes the file."""

    def __init__(self, tee: bool, path: str | os.PathLike[str] | None) -> None:
        self._file = None if path is None else open(path, "w", encoding="utf-8")  # noqa: SIM115
        self._streams = [stream for stream in (sys.stdout if tee else None, self._file) if stream]
        self._steps = 0
        self._last_shown = 0.0
        self._news: tuple[str, Standing] | None = None  # an improvement that is not written yet

    def __enter__(self) -> Log:
        return self

    def __exit__(self, *raised: object) -> None:
        if self._file is not None:
            self._file.close()

    def write(self, line: str) -> None:
        """Write a line to each stream, with escapes for the characters that the stream cannot
        show."""
        for stream in self._streams:
            encoding = getattr(stream, "encoding", None) or "utf-8"
            text = printable(line).encode(encoding, "backslashreplace").decode(encoding)
            print(text, file=stream, flush=True)

    def opening(self, reading: Reading, problem: Problem, settings: Settings) -> None:
        """Describe the method and the model, and write the table's header."""
        if not self._streams:
            return
        sense = "minimise" if problem.sense > 0 else "maximise"
        rows = np.flatnonzero(~problem.convex_rows).tolist()
        nonconvex = len({id(reading.sources[row][0]) for row in rows if row in reading.sources})
        has_levels = bool(reading.statement.levels)  # the graph sees their values as variables
        is_convex = problem.graph.convex(problem.objective)[0] and not has_levels
        objective = "convex" if is_convex else "nonconvex"
        terms = ", ".join(f"{count:,} {kind}" for kind, count in reading.census().items())
        self.write(f"prox_adc, method {settings.method}, tolerance {settings.tolerance:g}")
        self.write(f"  variables    {len(reading.variables):,}")
        self.write(
            f"  objective    {sense}, {objective}"
            if reading.contents.objectives
            else "  objective    none"
        )
        constraints = len(reading.contents.constraints)
        self.write(f"  constraints  {constraints:,}, of which {nonconvex:,} nonconvex")
        self.write(f"  terms        {terms or 'none'}")
        self.write(HEADER)

    def improvement(self, strategy: str, standing: Standing) -> None:
        """Note that a strategy has improved the best point or the bound. This is shown on the next
        row if that row is the same strategy's, and otherwise on a line of its own."""
        self._write_news()
        self._news = strategy, standing

    def row(self, row: dict[str, Any]) -> None:
        """Write one history row. Of a search's rows that improve nothing, only a few are shown."""
        self._steps += 1
        if self._news is not None and self._news[0] != row["strategy"]:
            self._write_news()
        news, self._news = self._news, None
        now = time.monotonic()
        is_too_soon = now - self._last_shown < SECONDS_BETWEEN_SEARCH_ROWS
        if not self._streams or (row["kind"] == "search" and is_too_soon and news is None):
            return
        self._last_shown = now
        self.write(
            "{step:>7} {start:>5} {strategy:<19} {k:>4}  {kind:<11} {gamma:>8.1e} "
            "{objective:>16.9g} {violation:>9.1e} {step_length:>8.1e} {seconds:>8.2f}".format(
                step=self._steps, **row
            )
            + ("" if news is None else _standing(news[1]))
        )

    def _write_news(self) -> None:
        if self._news is not None:
            strategy, standing = self._news
            self.write(f"{'':>13} {strategy}".ljust(len(HEADER)) + _standing(standing))
        self._news = None

    def closing(self, record: Record) -> None:
        """Write the notes, and one line on how the solve ended."""
        reached = "no point" if record.objective is None else f"{record.objective:.10g}"
        steps = "1 step" if record.subproblems == 1 else f"{record.subproblems:,} steps"
        self._write_news()
        self.write("")
        for note in record.notes:
            self.write(f"Note: {note}")
        self.write(
            f"Ended {record.status} at {reached}, after {steps} and "
            f"{record.seconds:.2f} s. {record.message}"
        )


def _standing(standing: Standing) -> str:
    """The best point, the bound and the gap, with a dash for each that is unknown."""
    forms = zip(("best", "bound", "gap"), standing, (".9g", ".9g", ".2%"), strict=True)
    return "".join(
        f"  {name} {format(value, form) if math.isfinite(value) else '-'}"
        for name, value, form in forms
    )
