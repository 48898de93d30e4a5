"""Optimal values, value at risk and differences of convex functions in Pyomo models.

A *term* is a component that you declare on a model, and whose ``expr`` you use in the objective or
in constraints: ``OptimalValue``, ``ValueAtRisk``, ``ConditionalValueAtRisk``, ``Probability``,
``DifferenceOfConvex`` or ``Approachable``. ``Sampled``, ``Normal`` and ``Stacked`` give a term its
data as arrays. ``maximum``, ``minimum``, ``norm`` and ``dual`` make expressions. Pictures are in
``pyomo_adc.plot``.

Importing this package registers ``SolverFactory('prox_adc')``, which solves such models, and the
transformations ``adc.majorize`` and ``adc.exact``. Pyomo's own transformations learn about terms
when the first one is made.

Example:
    >>> import pyomo.environ as pyo
    >>> import pyomo_adc as adc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.miss = adc.ValueAtRisk(loss=[abs(m.x - a) for a in (1, 2, 3, 9)], level=0.75)
    >>> m.cost = pyo.Objective(expr=m.miss.expr)
    >>> results = pyo.SolverFactory("prox_adc").solve(m)
    >>> round(m.x.value, 3), round(results.adc.objective, 3)
    (2.0, 1.0)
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
from pyomo_adc.plugins import migrations as _migrations  # noqa: F401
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
