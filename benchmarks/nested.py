"""The risk of a recourse cost, beside its extensive form and beside its mean."""

from __future__ import annotations

import pyomo_adc as adc

from .instances import farmer, power
from .timing import header, ours, row, timed


def farmers() -> None:
    header("farmer at 90%", "status", "ours", "seconds", "extensive form", "seconds")
    for count, kind in ((1000, adc.ConditionalValueAtRisk), (100, adc.ValueAtRisk)):
        harvests = farmer.yields(count)
        record, seconds = ours(farmer.model(harvests, kind, 0.9))
        best, theirs = timed(farmer.optimum, harvests, kind, 0.9)
        name = f"{kind.__name__} of {count:,} blocks"
        row(name, record.status, f"{record.objective:.4f}", seconds, f"{best:.4f}", theirs)


def power_planning() -> None:
    header("10,000 stacked scenarios", "status", "subproblems", "seconds")
    instance = power.generate(10_000)
    for name, level in (("mean", None), ("90% VaR", 0.9)):
        record, seconds = ours(instance.stacked_model(level))
        row(name, record.status, record.subproblems, seconds)


PARTS = [farmers, power_planning]
