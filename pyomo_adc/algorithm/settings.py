"""What a run is asked to do."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

PAPER_RHO = 1.5  # as in the paper's experiments
SMALLEST_RHO = 1e-300  # it stands for any positive number, and keeps 1 / rho finite


@dataclass(frozen=True)
class PowerSchedule:
    """How fast a solve refines its approximations, for the option ``schedule``.

    In outer iteration ``k = 0, 1, ...`` the terms are approximated with the parameter
    ``gamma = 1 / (k + offset) ** rho``, and a smaller ``gamma`` is closer to the true term. The
    method ``'plain'`` also solves that iteration to the accuracy ``1 / (k + 1) ** rho``, which is
    the paper's epsilon and delta. With no schedule, ``'plain'`` uses ``PowerSchedule()``, and the
    default method divides ``gamma`` by 4 each time.

    Args:
        rho: A positive exponent. A larger one refines faster.
        offset: At least 1; the paper's k-tilde. A larger one starts with a finer approximation.
            ``'plain'`` raises it where a coarse one leaves no feasible point.

    Raises:
        ValueError: If ``rho`` or ``offset`` is not a finite number in its range.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> schedule = adc.PowerSchedule(rho=2, offset=2)
        >>> schedule.gamma(0), schedule.gamma(2)
        (0.25, 0.0625)
        >>> solver = pyo.SolverFactory("prox_adc", method="plain", schedule=schedule)
    """

    rho: float = PAPER_RHO
    offset: float = 1

    def __post_init__(self) -> None:
        for name, least in (("rho", SMALLEST_RHO), ("offset", 1)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and least <= float(value) < math.inf):
                wanted = "positive" if name == "rho" else "at least 1"
                raise ValueError(
                    f"PowerSchedule's {name} is {value!r}. Give a number that is {wanted}."
                )

    def gamma(self, k: int) -> float:
        """`gamma_k`, which sets how close the approximations of outer iteration `k` are."""
        return float((k + self.offset) ** -self.rho)

    def accuracy(self, k: int) -> float:
        """`epsilon_k`, which is `delta_k` too: the limits of the inner loop's test (29)."""
        return float((k + 1) ** -self.rho)


@dataclass(frozen=True)
class Settings:
    """The options that the algorithm reads. `docs/options.md` explains each."""

    method: str = "accelerated"
    tolerance: float = 1e-4
    feasibility_tolerance: float = 1e-6
    min_outer_iterations: int = 0
    proximal_weight: float | None = None
    schedule: PowerSchedule | None = None
    iteration_limit: int = 50_000
    starts: int = 1
    effort: float = 1.0
    seed: int = 0
    gap: float | None = None
