"""The remedy for a stationary point that may be a poor local minimum."""

from __future__ import annotations

from pyomo_adc.algorithm.explorer import Explorer, StartSource
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.majorizer import Majorizer
from pyomo_adc.graph.protocols import searching


class Search:
    """Let each family try its other models and starts, once.

    Where all is piecewise linear, the search's models hold everywhere. It is then a trial too, and
    goes before the slow descent from one piece to the next.
    """

    def __init__(self, bundles: Bundles, starts: StartSource) -> None:
        self._bundles = bundles
        self._starts = starts
        self._used = False
        self._is_early = True

    def advance(self, state: State) -> bool:
        """Search right after the first step, if the model is piecewise linear."""
        if not self._is_early or state.last is None:
            return False
        self._is_early = False
        layers = state.problem.graph.layers
        if self._bundles or not state.point.is_true or any(layer.smooth for layer in layers):
            return False
        if moved := self.apply(state):
            state.phase = Majorizer.first_phase(state)
        # Penalties that were too low have misled it.
        self._used = self._used and not state.violated(tolerated=True).any()
        return moved

    def apply(self, state: State) -> bool:
        """Run the families' searches, and move to their best point if that is better."""
        searches = searching(state.point.source.evaluators)
        if self._used or not searches or state.problem.is_convex or not state.run.settings.effort:
            return False
        self._used = True
        explorer = Explorer(state, self._bundles, "search", self._starts)
        for evaluator in searches:
            evaluator.search(explorer)
        return explorer.adopt()
