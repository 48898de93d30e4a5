"""Optimal values, value at risk and differences of convex functions in Pyomo models.

Importing this package registers `SolverFactory('prox_adc')` and the transformations `adc.majorize`
and `adc.exact`, and teaches Pyomo's own transformations about terms.
"""

from pyomo_adc.algorithm.settings import PowerSchedule
from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.difference import Approachable, DifferenceOfConvex
from pyomo_adc.modeling.duals import dual
from pyomo_adc.modeling.functions import maximum, minimum, norm
from pyomo_adc.modeling.laws import Normal, Sampled
from pyomo_adc.modeling.optimal_value import OptimalValue
from pyomo_adc.modeling.probability import Probability
from pyomo_adc.modeling.risk import ConditionalValueAtRisk, ValueAtRisk
from pyomo_adc.modeling.stacked import Stacked
from pyomo_adc.plugins import exact as _exact  # noqa: F401
from pyomo_adc.plugins import interop as _interop  # noqa: F401
from pyomo_adc.plugins import solver as _solver  # noqa: F401
from pyomo_adc.plugins import transformation as _transformation  # noqa: F401

__all__ = [
    "Approachable",
    "ConditionalValueAtRisk",
    "DifferenceOfConvex",
    "ModelError",
    "Normal",
    "OptimalValue",
    "PowerSchedule",
    "Probability",
    "Sampled",
    "Stacked",
    "ValueAtRisk",
    "dual",
    "maximum",
    "minimum",
    "norm",
]
