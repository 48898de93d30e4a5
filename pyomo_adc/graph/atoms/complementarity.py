"""`max(-price, -slack)`, which a follower's optimality conditions hold at zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices
from pyomo_adc.graph.atoms.atom import AtomSample
from pyomo_adc.graph.atoms.maximum import Maximum
from pyomo_adc.graph.protocols import Explorer, Searching
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

ROUNDS = 20  # over all prices; each round but the last has found a better point
MOST_PRICES = 100  # in a round, since each costs a subproblem


class Complementarity(Maximum, Searching):
    """`max(-price, -slack)`, for the multiplier and the slack of one inner constraint.

    Where multipliers are not unique, a price that could be zero keeps its constraint tight for no
    reason. So the search holds each positive price at zero in turn.
    """

    noun = "complementarity"
    restarts = False

    def search(self, explorer: Explorer) -> None:
        """Step once with each positive price held at zero, and repeat while that gains."""
        for _ in range(ROUNDS):
            before = explorer.best
            prices, slacks = -before.sample_of(self).arguments.reshape(-1, 2).T
            for pair in np.flatnonzero(prices > slacks)[:MOST_PRICES].tolist():
                explorer.step(explorer.best, {self: _Released(self, pair)})
            if explorer.best is before:
                return


@dataclass
class _Released:
    """The layer's models, except that the lower model of one pair is `-price`."""

    layer: Complementarity
    pair: int

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.layer.upper(model, sample, which, bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        assert isinstance(sample, AtomSample)
        shares = sample.derivatives.copy()
        shares[2 * self.pair : 2 * self.pair + 2] = 1.0, 0.0
        self.layer.mean_below(model, shares, which, bound)
