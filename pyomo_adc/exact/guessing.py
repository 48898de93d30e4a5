"""Guessed bounds, where a product or a big-M needs one that cannot be proved.

They may cut off the optimum, so the formulation then only finds points.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.milp.lengths import lengths_of
from pyomo_adc.milp.model import Milp


def guess_bounds(formulation: Formulation, width: float) -> None:
    """Bound each factor of a product, and each column of an implication, at `width` times its
    likely size."""
    formulation.estimate()
    pairs = np.array(list(formulation.products), dtype=np.intp).reshape(-1, 2)
    products = np.array(list(formulation.products.values()), dtype=np.intp)
    is_integer = formulation.program.columns.integer
    real = np.where(is_integer[pairs[:, 0]], pairs[:, 1], pairs[:, 0])
    milp = replace(Milp.of(formulation.built(relaxed=True)), integer=is_integer)
    # Only for the sizes: a product is as large as its continuous factor.
    milp = milp.with_more(Affine.of(products) - Affine.of(real))
    widths = width * lengths_of(milp, np.zeros(milp.width), None)
    open_ended = [
        each.body.take(np.flatnonzero(np.isinf(each.most))) for each in formulation.implications
    ]
    columns = np.unique(np.concatenate([real, *(body.columns for body in open_ended)]))
    ends = formulation.ends[columns]
    centres = np.clip(0.0, *ends.T)[:, None]
    guessed = centres + widths[columns, None] * [-1.0, 1.0]
    formulation.ends[columns] = np.where(np.isfinite(ends), ends, guessed)
    formulation.estimate()
