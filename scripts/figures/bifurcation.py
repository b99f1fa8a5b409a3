"""Plot where GD and SpecGD end against the learning rate: the values that a visits, and their period.

docs/gallery.md shows the picture.
"""

import numpy as np
from figure_tools import parse_options
from matplotlib.figure import Figure

import manifold_dyn as md

options = parse_options(__file__, __doc__)
count, steps, shown = (1000, 2000, 8) if options.quick else (1500, 100_000, 96)
PANELS = {
    "GD, λ = 0": {"algorithm": "gd", "lam": 0, "eta": np.linspace(0.07, 0.135, count)},
    "SpecGD, λ = 10": {"algorithm": "specgd", "lam": 10, "eta": np.linspace(0.001, 0.1, count)},
}
figure = Figure(figsize=(9, 4.6), layout="constrained")
axes = figure.subplot_mosaic([["gd", "specgd"], ["period", "specgd"]], height_ratios=[3, 1])
axes["period"].sharex(axes["gd"])
for title, settings in PANELS.items():
    last_states = md.sweep(**settings, d=300, steps=steps - np.arange(shown))
    ending = md.sweep(**settings, d=300, steps=steps, tail=200)
    panel = axes[settings["algorithm"]]
    panel.plot(last_states.eta, last_states.a, ".", color="black", markersize=0.8, markeredgewidth=0, alpha=0.5)
    panel.set(title=f"{title}, d = 300", ylabel=f"signal a in the last {shown} steps")
    if settings["algorithm"] == "gd":  # SpecGD's period is the same at every rate
        axes["period"].plot(ending.eta, ending.period, ".", color="tab:blue", markersize=3, markeredgewidth=0)

    print(title)
    for period in (1, 2, 4, 8):
        rates = ending.eta.values[ending.period.values == period]
        if rates.size:
            print(f"  period {period}: {rates.size} of {count} rates, the first at {rates[0]:.5f}")
    aperiodic = ending.eta.values[(ending.period.isnull() & ~ending.diverged).values]
    print(f"  no period: {aperiodic.size} rates; diverged: {int(ending.diverged.sum())}")
axes["period"].set(yscale="log", ylim=(0.7, 128), xlabel="learning rate η", ylabel="period")
axes["period"].set_yticks([1, 2, 4, 16, 64], ["1", "2", "4", "16", "64"])
axes["period"].minorticks_off()
axes["specgd"].set_xlabel("learning rate η")
for name in ("gd", "period"):
    axes[name].axvline(1 / 12, color="0.5", linewidth=0.8, linestyle="--")
axes["gd"].annotate("η = 1/12", (1 / 12, 0.05), xytext=(4, 0), textcoords="offset points", color="0.3")
options.save(figure)
