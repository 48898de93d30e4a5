"""The pictures of the examples' results, in one style. examples/redraw.py is the command.

To add one, write a function with the example's name in one of this package's modules, and list it
in `DRAWINGS`. It gets the finished run, whose attributes are the example's global names, and the
axes to draw on.
"""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

from . import finance, health, learning, markets, method, networks, supply

EXAMPLES = Path(__file__).parents[1]
DRAWINGS = {
    drawing.__name__: drawing
    for drawing in (
        finance.portfolio_var,
        finance.cardinality,
        finance.reinsurance,
        markets.bidding,
        markets.tariff,
        markets.reserves,
        # This has tied optima, and gets another one after tolls.py has called HiGHS itself.
        networks.interdiction,
        networks.tolls,
        supply.two_stage,
        supply.facility_location,
        supply.chance_constraint,
        health.dose_volume,
        learning.robust_regression,
        learning.approachable,
        learning.lasso,
        learning.learning_costs,
        method.bilevel,
        method.difference_of_convex,
        method.inverse_optimal_value,
        method.constrained_inverse,
    )
}
# Each picture's file within docs/images. The first three examples draw their own.
FILES = {
    "backtest": "examples/backtest.png",
    "pictures": "pictures.png",
    "var_frontier": "var_frontier.png",
    **{name: f"examples/{name}.png" for name in DRAWINGS},
}
STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
    "savefig.dpi": 100,
}
COLOURS = 256  # a palette of this size more than halves a file, and looks the same


def run_example(name, *arguments):
    """Run an example as its command does, and return its global names."""
    path = str(EXAMPLES / f"{name}.py")
    with mock.patch.object(sys, "argv", [path, *map(str, arguments)]):
        return SimpleNamespace(**runpy.run_path(path, run_name="__main__"))


def draw(name, run):
    """The figure of a finished run of one of the examples in `DRAWINGS`."""
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    DRAWINGS[name](run, figure.subplots())
    return figure


def redraw(name, path):
    """Run an example, and save its picture as a small PNG."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(STYLE):
        if name in DRAWINGS:
            draw(name, run_example(name)).savefig(path)
        else:
            run_example(name, path)
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
