"""The families of random models, by name. Each is built from a NumPy generator."""

from .piecewise import Bilevel, FixedCharges, RiskLimit
from .smooth import QCQP, BoxQP, Mixture, Norms, Waves, WideRows
from .two_stage import StackedTwoStage, TwoStage
from .unsolvable import Infeasible, Unbounded

FAMILIES = {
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
