"""The remedy for a point that an inner constraint holds only through a needless multiplier."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_adc.algorithm.remedies.descent import TRIES
from pyomo_adc.algorithm.remedies.saddle import NUDGES
from pyomo_adc.algorithm.state import State
from pyomo_adc.convex.affine import Affine, Indices, Mask
from pyomo_adc.graph.atoms.atom import AtomSample
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class ReleasePrices:
    """Move to the other prices with which the audit sees descent. The next trial steps hold those
    that fell to zero there, so that their constraints may come loose."""

    def apply(self, state: State) -> bool:
        if state.tries[self] >= TRIES or state.refutation is None:
            return False
        state.tries[self] += 1
        points = state.point, state.refutation
        state.move_to(state.refutation)
        for layer in state.problem.graph.layers:
            if isinstance(layer, Complementarity):
                old, new = (each.sample_of(layer).arguments[::2] for each in points)
                state.stand_ins[layer] = _Released(layer, (old != 0) & (new == 0))
        state.resume()
        # Over a whole extent a curved row is not its tangent, and its penalty would stop the step.
        state.radii.lengths = NUDGES[-1] * state.radii.extent
        return True


@dataclass
class _Released:
    """The layer's models, except that the lower model of some `pairs` is `-price`."""

    layer: Complementarity
    pairs: Mask

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self.layer.upper(model, sample, which, bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        assert isinstance(sample, AtomSample)
        shares = sample.derivatives.copy()
        shares.reshape(-1, 2)[self.pairs] = 1.0, 0.0
        self.layer.mean_below(model, shares, which, bound)
