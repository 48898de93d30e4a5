"""Pictures of the planning and supply chain examples."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats


def two_stage(run, axes):
    """What the farmer sells or buys of the two grains after each harvest."""
    at = np.arange(len(run.WEATHER))
    for shift, crop in ((-0.2, "wheat"), (0.2, "corn")):
        sold = [round(b.sell[crop].value - b.buy[crop].value) for b in run.m.trade.values()]
        label = f"{crop}, from {run.m.acres[crop].value:.0f} acres"
        axes.bar_label(axes.bar(at + shift, sold, 0.4, label=label))
    axes.axhline(0, color="black", lw=0.8)
    axes.set_xticks(at, ["poor", "average", "good"])
    axes.margins(y=0.1)
    axes.set(xlabel="harvest", ylabel="tons sold (bought, if negative)")
    axes.set_title("One planting, and the grain trade that follows each harvest")
    axes.legend()


def facility_location(run, axes):
    """The map of sites and towns, with the mean shipments."""
    m = run.m
    for site in run.SITES:
        for town in run.TOWNS:
            sent = np.mean([b.sent[site, town].value for b in m.shipping.values()])
            if sent < 0.5:
                continue  # too thin to draw
            ends = np.column_stack([run.site_positions[site], run.town_positions[town]])
            axes.plot(*ends, color="0.7", lw=0.5 + sent / 5, zorder=0)
        axes.annotate(site, run.site_positions[site], (8, 4), textcoords="offset points")
    is_open = np.array([m.open[site].value > 0.5 for site in run.SITES])
    axes.plot(*run.site_positions[is_open].T, "C0s", ms=10, label="open site")
    axes.plot(*run.site_positions[~is_open].T, "C0s", ms=10, mfc="white", label="closed site")
    axes.plot(*run.town_positions.T, "C1o", label="town")
    axes.margins(0.08)
    axes.set(xlabel="east", ylabel="north", aspect="equal")
    axes.set_title("Mean shipments: wider lines carry more")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=1)


def chance_constraint(run, axes):
    """The distribution of the chosen blend's protein, and the part of it that falls short."""
    shares = np.array([share.value for share in run.m.share.values()])
    protein = stats.norm(shares @ run.PROTEIN_MEAN, np.sqrt(shares**2 @ run.PROTEIN_VARIANCE))
    needed = pyo.value(run.m.protein.lower)
    contents = np.linspace(*protein.interval(0.9995), 200)
    short = np.linspace(contents[0], needed)
    label = f"below {needed:g}: probability {protein.cdf(needed):.3f}"
    axes.plot(contents, protein.pdf(contents))
    axes.fill_between(short, protein.pdf(short), color="C1", label=label)
    axes.set(xlabel="protein in the blend", ylabel="probability density", ylim=(0, None))
    axes.set_title("The cheapest blend uses all of the risk that is allowed")
    axes.legend(loc="upper left")
