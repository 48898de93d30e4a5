"""The remedy for a point that an inner constraint holds only through a needless multiplier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.convex.affine import Affine, Indices
from pyomo_adc.graph.atoms.atom import AtomSample
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

ROUNDS = 20  # over all prices; each round but the last has found a better point
MOST_PRICES = 100  # in a round, since each costs a subproblem


class ReleasePrices:
    """Where multipliers are not unique, a price that could be zero keeps its constraint tight for
    no reason. So step with each positive price held at zero in turn, once for each descent."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles = bundles
        self._used = False

    def apply(self, state: State) -> bool:
        layers = [each for each in state.problem.graph.layers if isinstance(each, Complementarity)]
        if self._used or not layers or state.problem.is_convex or not state.run.settings.effort:
            return False
        self._used = True
        explorer = Explorer(state, self._bundles, "search", reaches_far=True)
        for layer in layers:
            for _ in range(ROUNDS):
                before = explorer.best
                prices, slacks = -before.sample_of(layer).arguments.reshape(-1, 2).T
                for pair in np.flatnonzero(prices > slacks)[:MOST_PRICES].tolist():
                    explorer.step(explorer.best, {layer: _Released(layer, pair)})
                if explorer.best is before:
                    break
        return explorer.adopt()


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
