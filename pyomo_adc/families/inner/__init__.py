"""Many parametric LPs and QPs, solved together: the numerical engine behind optimal values."""

from pyomo_adc.families.inner.batch import Batch
from pyomo_adc.families.inner.engine import Engine
from pyomo_adc.families.inner.results import Cut, Evaluation, Solution, Status
from pyomo_adc.families.inner.stack import Stack

__all__ = ["Batch", "Cut", "Engine", "Evaluation", "Solution", "Stack", "Status"]
