"""Repeat the paper's figure 5 with teachers that are no eigenvector, and at larger d.

docs/any-teacher.md shows the picture.
"""

import xarray as xr
from figure_tools import parse_options
from matplotlib.figure import Figure

import manifold_dyn as md

options = parse_options(__file__, __doc__)
m, batch, steps = (2, 32, 50) if options.quick else (100, 500, 1000)
paper = {"m": m, "batch": batch, "steps": steps, "init": "gaussian", "covariance": "power-law", "exponent": 2}
SIZES = {"exact": {"d": [300, 1000, 3000], "engine": "ambient"}, "binned": {"d": [100_000], "bins": 24}}
if options.quick:
    SIZES = {"exact": {"d": [8, 12], "engine": "ambient"}}
# GD's stable rates fall with the top eigenvalue, which is proportional to d.
RATES = {"gd": {"eta": "rate*300/d", "axes": {"rate": [3e-4, 1e-3]}}}
RATES["specgd"] = {"eta": "rate", "axes": {"rate": [1e-3, 1e-2, 1e-1]}}
TEACHERS = {
    "the last eigenvector": {},
    "the same share of the label from each": {"teacher_decay": -1},
    "the same component along each": {"teacher_decay": 0},
}
STYLES = {"gd": ("tab:blue", "GD, η = {:g}·300/d"), "specgd": ("tab:orange", "SpecGD, η = {:g}")}

figure = Figure(figsize=(10, 5.6), layout="constrained")
axes = figure.subplots(2, len(TEACHERS), sharex=True, sharey="row")
for number, ((title, teacher), panels) in enumerate(zip(TEACHERS.items(), axes.T, strict=True)):
    for algorithm, (colour, label) in STYLES.items():
        parts = []
        for name, sizes in SIZES.items():
            store = options.store(f"{number}-{algorithm}-{name}")
            runs = md.sweep(algorithm, **paper, **sizes, **teacher, **RATES[algorithm], every=10, output=store)
            parts.append(runs[["alignment", "loss"]].reset_coords(drop=True))
        history = xr.concat(parts, "d")
        late = history.sel(step=slice(0.9 * steps, None)).mean("step", skipna=False)
        for rate, dashes in zip(late.rate.values, ("-", "--", ":"), strict=False):
            for panel, variable in zip(panels, late.sel(rate=rate).values(), strict=True):
                panel.loglog(late.d, variable, dashes, marker="o", markersize=3, color=colour, label=label.format(rate))
        print(
            f"{title}, {algorithm}", late.to_dataframe().unstack("d").to_string(float_format="{:.2g}".format), sep="\n"
        )
    first = history.alignment.isel(step=0, rate=0)
    panels[0].loglog(first.d, first, color="0.6", linewidth=1, label="the random start", zorder=0)
    panels[0].set_title(f"teacher: {title}", fontsize="medium")
    panels[1].set_xlabel("dimension d")
axes[0, 0].set_ylabel("late alignment")
axes[1, 0].set_ylabel("late population loss")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
options.save(figure)
