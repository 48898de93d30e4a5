"""The picture of the radiotherapy example."""

import math

import numpy as np


def dose_volume(run, axes):
    """The dose on the slice, beside the dose-volume histogram with both limits."""
    figure = axes.figure
    figure.set_figwidth(8.4)
    axes.set_subplotspec(figure.add_gridspec(1, 2)[0])
    curves = figure.add_subplot(axes.get_gridspec()[1])

    side = math.isqrt(len(run.received))
    across = run.across.reshape(side, side)
    up = run.up.reshape(side, side)
    image = axes.pcolormesh(across, up, run.received.reshape(side, side), cmap="Greys")
    figure.colorbar(image, label="dose (Gy)")
    axes.set(xlabel="across", ylabel="up", aspect="equal", title="The dose on the slice")

    levels = np.linspace(0, 1.05 * run.received.max(), 300)
    for name, inside, colour in (("tumour", run.in_tumour, "C1"), ("organ", run.in_organ, "C0")):
        axes.contour(across, up, inside.reshape(side, side), [0.5], colors=colour)
        shares = (run.received[inside, None] >= levels).mean(axis=0)
        curves.plot(levels, 100 * shares, colour, label=name)
    curves.plot(60, 95, "C1^", label="at least 95% at 60 Gy")
    curves.plot(25, 30, "C0v", label="at most 30% above 25 Gy")
    curves.set(xlabel="dose (Gy)", ylabel="volume with at least this dose (%)")
    curves.set_title("Dose-volume histogram")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
