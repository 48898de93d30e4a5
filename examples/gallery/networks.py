"""Pictures of the road network examples."""

import numpy as np
import pyomo.environ as pyo

TOWN = {"boxstyle": "circle", "facecolor": "white"}
LABEL = {"facecolor": "white", "edgecolor": "none", "pad": 1}


def tolls(run, axes):
    """Each road with its cost, its toll and its drivers. Free roads arch over the tolled ones."""
    m = run.m
    position = {town: at for at, town in enumerate("ABCD")}
    heights = {"AC": 0.55, "BD": -0.55, "AD": 1.05}
    along = np.linspace(0, 1, 50)
    for road, cost in run.ROADS.items():
        drivers = sum(count * m.route[trip].flow[road].value for trip, count in run.TRIPS.items())
        x = np.linspace(position[road[0]], position[road[1]], len(along))
        height = heights.get(road, 0)
        is_tolled = road in run.TOLLED
        colour = "C0" if is_tolled else "0.6"
        axes.plot(x, 4 * height * along * (1 - along), color=colour, lw=1.5 + drivers / 20)
        price = f"cost {cost} + toll {m.toll[road].value:.0f}" if is_tolled else f"cost {cost}"
        label = f"{price}\n{round(drivers)} drivers"
        axes.text(x.mean(), height, label, ha="center", va="center", linespacing=2.2)
    for town, x in position.items():
        axes.text(x, 0, town, ha="center", va="center", size="large", bbox=TOWN)
    axes.set_ylim(-0.8, 1.35)
    axes.set_axis_off()
    axes.set_title(f"Tolled roads (blue) earn {pyo.value(m.revenue):.0f}. Traffic runs rightwards.")


def interdiction(run, axes):
    """The grid with each road's time, the delayed roads, and the shortest route that is left."""
    labelled = set()
    for road in run.ROADS:
        south, east = np.divmod(road, run.SIDE)
        axes.plot(east, south, color="0.8", zorder=0)
        for label, applies, style in (
            ("shortest route", run.m.route.flow[road].value > 0.5, {"color": "C0", "lw": 6}),
            ("delayed road", road in run.delayed, {"color": "C3", "lw": 3}),
        ):
            if applies:
                axes.plot(east, south, label=None if label in labelled else label, **style)
                labelled.add(label)
        time = str(run.LENGTH[road])
        if road in run.delayed:
            time += f"+{run.DELAY[road]}"
        axes.text(east.mean(), south.mean(), time, ha="center", va="center", size=8, bbox=LABEL)
    for town, label in ((run.ORIGIN, "from"), (run.DESTINATION, " to ")):
        south, east = divmod(town, run.SIDE)
        axes.text(east, south, label, ha="center", va="center", size=8, bbox=TOWN)
    axes.invert_yaxis()
    axes.set_axis_off()
    length = pyo.value(run.m.damage)
    axes.set_title(
        f"Travel times, eastwards and southwards. The shortest route takes {length:.0f}."
    )
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)
