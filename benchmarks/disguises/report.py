"""The tables that a run prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from statistics import fmean

from .judge import OUTCOMES, Verdict


def summary(verdicts: list[Verdict]) -> str:
    """Each case that was not certified, then counts by family and by disguise."""
    by_family = defaultdict(list)
    alone = defaultdict(list)
    paired = defaultdict(list)
    for verdict in verdicts:
        by_family[verdict.case.family].append(verdict)
        for name in verdict.case.disguises:
            (alone if len(verdict.case.disguises) == 1 else paired)[name].append(verdict)
    failures = [
        f"{outcome:<12}{verdict.case}  {verdict.detail}"
        for outcome in OUTCOMES[1:]
        for verdict in verdicts
        if verdict.outcome == outcome
    ]
    certified = sum(verdict.outcome == "certified" for verdict in verdicts)
    parts = [
        "\n".join(failures),
        _table("disguise, alone", alone),
        _table("disguise, in a pair", dict(sorted(paired.items()))),
        _table("family", {**by_family, "all": verdicts}),
        f"{certified / len(verdicts):.2%} of {len(verdicts):,} runs are certified.",
    ]
    return "\n\n".join(part for part in parts if part)


def _table(title: str, groups: dict[str, list[Verdict]]) -> str:
    if not groups:
        return ""
    lines = [
        _line(title, [*OUTCOMES, "solvable", "succeed", "optimal", "subproblems", "CPU seconds"])
    ]
    for name, verdicts in groups.items():
        counts = Counter(verdict.outcome for verdict in verdicts)
        cells = [counts[outcome] for outcome in OUTCOMES]
        cells += _successes(verdicts)
        cells.append(f"{fmean(verdict.subproblems for verdict in verdicts):.1f}")
        cells.append(f"{fmean(verdict.seconds for verdict in verdicts):.3f}")
        lines.append(_line(name, cells))
    return "\n".join(lines)


def _successes(verdicts: list[Verdict]) -> list:
    """How many cases have an optimum, and the shares of them with a true success and `optimal`."""
    solvable = [verdict for verdict in verdicts if verdict.is_solvable]
    statuses = [verdict.detail for verdict in solvable if verdict.outcome == "certified"]
    counts = (len(statuses), statuses.count("optimal"))
    return [len(solvable), *(f"{n / len(solvable):.1%}" if solvable else "-" for n in counts)]


def _line(name: str, cells: list) -> str:
    return f"{name:<20}" + "".join(f"{cell:>12}" for cell in cells)
