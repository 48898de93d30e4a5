"""One problem through each subsolver: the largest mean return under a VaR limit."""

from __future__ import annotations

from .instances.portfolio import portfolio, sp500
from .timing import header, ours, row

NAMES = (None, "clarabel", "cyipopt", "ipopt", "highs", "appsi_highs", "scip_direct")


def subsolvers() -> None:
    header("subsolver", "status", "objective", "subproblems", "seconds")
    returns = sp500()[-100:, :8]
    for name in NAMES:
        record, seconds = ours(portfolio(returns, 0.025), subsolver=name)
        row(
            name or "embedded",
            record.status,
            f"{record.objective:.8f}",
            record.subproblems,
            seconds,
        )


PARTS = [subsolvers]
