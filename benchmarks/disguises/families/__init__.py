"""The families of random models, by name. Each is built from a NumPy generator."""

from .degenerate import DegenerateInner
from .either_or import EitherOr
from .fixed_plans import FixedPlan
from .followers import ExposedFollower, PushedValue
from .knapsack import Knapsack
from .lot_sizing import LotSizing
from .penalties import Penalties
from .piecewise import Bilevel, FixedCharges, RiskLimit
from .smooth import QCQP, BoxQP, Mixture, Norms, Waves, WideRows
from .suppliers import InnerSuppliers, StackedSuppliers, Suppliers
from .two_stage import StackedTwoStage, TwoStage
from .unsolvable import Infeasible, Unbounded

ORDINARY = {
    "box_qp": BoxQP,
    "qcqp": QCQP,
    "two_stage": TwoStage,
    "bilevel": Bilevel,
    "var_limit": RiskLimit,
    "norms": Norms,
    "waves": Waves,
    "mixture": Mixture,
    "approachable": FixedCharges,
    "stacked": StackedTwoStage,
    "wide_rows": WideRows,
    "infeasible": Infeasible,
    "unbounded": Unbounded,
}
INTEGER = {
    "penalties": Penalties,
    "outer_big_m": Suppliers,
    "lot_sizing": LotSizing,
    "inner_big_m": InnerSuppliers,
    "stacked_big_m": StackedSuppliers,
    "either_or": EitherOr,
    "knapsack": Knapsack,
    "fixed_plan": FixedPlan,
}
DEGENERATE = {
    "follower": ExposedFollower,
    "pushed_value": PushedValue,
    "kinked_inner": DegenerateInner,
}
#: These draw their own difficulty, so they get many seeds and few disguises.
DELICATE = INTEGER | DEGENERATE
FAMILIES = ORDINARY | DELICATE
GROUPS = {"ordinary": ORDINARY, "integer": INTEGER, "degenerate": DEGENERATE, "delicate": DELICATE}
