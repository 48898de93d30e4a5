"""What a run is asked to do."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class PowerSchedule:
    """The paper's sequences: `gamma_k = 1 / (k + offset)^rho`, with `offset` its k-tilde, and
    `epsilon_k = delta_k = 1 / (k + 1)^rho`, for k = 0, 1, ..."""

    rho: float = 1.5
    offset: float = 1

    def __post_init__(self) -> None:
        for name, least in (("rho", 1e-300), ("offset", 1)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and least <= float(value) < math.inf):
                wanted = "positive" if name == "rho" else "at least 1"
                raise ValueError(
                    f"PowerSchedule's {name} is {value!r}. Give a number that is {wanted}."
                )

    def gamma(self, k: int) -> float:
        return float((k + self.offset) ** -self.rho)

    def accuracy(self, k: int) -> float:
        return float((k + 1) ** -self.rho)


@dataclass(frozen=True)
class Settings:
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
