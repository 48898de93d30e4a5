"""How far an outer solver's errors in the inputs can move an inner constraint."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyomo_adc.graph.fixed_errors import change_by_error
from pyomo_adc.graph.formula import Formula, compute
from pyomo_adc.inner.accuracy import input_error


def input_leeway(body: Formula, inputs: Mapping[int, float]) -> float:
    """`|d body / d u| @ input_error(u)`, over the parts whose steepness does not depend on the
    inner variables. A guess at those could forgive far too much."""
    slots = [slot for slot in body.slots if slot >= 0]
    if not slots:
        return 0.0
    given = dict(zip(slots, input_error(np.array([inputs[s] for s in slots])), strict=True))
    reads_inner = body.reads_inner()
    values: list[float] = []  # they mean nothing where an inner variable is read
    errors: list[float] = []
    for (name, data), is_inner in zip(body.operations, reads_inner, strict=True):
        if name == "affine":
            outer = [(slot, weight) for slot, weight in data[1].items() if slot >= 0]
            value = data[0] + sum(weight * inputs[slot] for slot, weight in outer)
            error = sum(abs(weight) * given[slot] for slot, weight in outer)
        elif name == "add":
            value, error = (sum(each[place] for place in data) for each in (values, errors))
        elif not is_inner:
            arguments = np.array([values[place] for place in data])
            value = compute(name, arguments)
            error = sum(
                change_by_error(name, arguments, at, errors[place]) for at, place in enumerate(data)
            )
        else:
            value = 0.0
            error = errors[data[0]] if name == "abs" else 0.0
            orders = {"times": (data, data[::-1]), "over": (data,)}.get(name, ())
            for part, factor in orders:
                if not reads_inner[factor]:
                    error = abs(compute(name, (errors[part], values[factor])))
        values.append(value)
        errors.append(error)
    return float(errors[-1]) if math.isfinite(errors[-1]) else 0.0
