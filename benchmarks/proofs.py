"""The option `gap`, beside the plain big-M MILP. Our times include the local search."""

from __future__ import annotations

from .instances import networks, quantiles
from .instances.portfolio import SHARES, portfolio, sp500
from .peers import milp
from .timing import header, ours, row, timed
from .value_at_risk import limit_of

GAP = 1e-4
SECONDS = {250: 30, 500: 40, 1000: 12}


def portfolios() -> None:
    header("days", "limit", "status", "gap, %", "seconds", "MILP's gap, %", "seconds")
    for days, limit_of_time in SECONDS.items():
        returns = sp500()[-days:]
        for share in SHARES[: 3 if days == 250 else 2]:
            limit = limit_of(returns, share)
            record, seconds = ours(portfolio(returns, limit), gap=GAP, time_limit=limit_of_time)
            highs, theirs = timed(milp.run_big_m, returns, limit, 0.95, limit_of_time)
            gap = "none" if record.gap is None else 100 * record.gap
            row(
                days,
                share or "none",
                record.status,
                gap,
                seconds,
                100 * highs.getInfo().mip_gap,
                theirs,
            )


def others() -> None:
    header("model", "status", "seconds")
    models = {f"credit book {s}": portfolio(quantiles.credit_book(s), 0.0) for s in range(3)}
    for name, model in (models | {"tolls, 80 arcs": networks.tolls(5, 5, 5, 2).model()}).items():
        record, seconds = ours(model, gap=GAP, time_limit=30)
        row(name, record.status, seconds)


PARTS = [portfolios, others]
