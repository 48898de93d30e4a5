"""The strategies, one to a file. The scheduler breaks ties in the order of these lists."""

from pyomo_adc.search.strategies.beyond import Beyond
from pyomo_adc.search.strategies.descent import Descent
from pyomo_adc.search.strategies.diving import Diving
from pyomo_adc.search.strategies.exact import Exact
from pyomo_adc.search.strategies.fixed_charges import FixedCharges
from pyomo_adc.search.strategies.forced_steps import ForcedSteps
from pyomo_adc.search.strategies.full_space import FullSpace
from pyomo_adc.search.strategies.kicks import Kicks
from pyomo_adc.search.strategies.moves import Moves
from pyomo_adc.search.strategies.other_starts import OtherStarts
from pyomo_adc.search.strategies.outer_approximation import OuterApproximation
from pyomo_adc.search.strategies.plateaus import Plateaus
from pyomo_adc.search.strategies.proof import Proof
from pyomo_adc.search.strategies.rounding import OtherRoundings, Rounding
from pyomo_adc.search.strategies.safe_tangents import SafeTangents
from pyomo_adc.search.strategies.scans import Scans
from pyomo_adc.search.strategies.smoothing import Smoothing
from pyomo_adc.search.strategies.terms import Terms
from pyomo_adc.search.strategies.transfers import Transfers
from pyomo_adc.search.strategies.vertices import Vertices
from pyomo_adc.search.strategy import Strategy

#: They end by themselves, after a count of work.
SEARCHES: list[type[Strategy]] = [
    Vertices,
    FullSpace,
    Scans,
    Smoothing,
    Transfers,
    Terms,
    Descent,
    Rounding,
    Beyond,
    FixedCharges,
    SafeTangents,
    Diving,
    Exact,
    Moves,
    ForcedSteps,
    Kicks,
    OtherRoundings,
    OtherStarts,
    Plateaus,
]
#: They go on until the gap is closed, and so come after the others.
CONVEX: list[type[Strategy]] = [OuterApproximation]
PROOFS: list[type[Strategy]] = [Proof]
