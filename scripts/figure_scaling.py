"""The scaling laws in d, at λ = √d, and GD's four phases."""

import numpy as np
import pandas as pd
import xarray as xr
from figure_tools import options
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import manifold_dyn as md

given = options(__file__, __doc__)
KAPPA, RHO0, PHASES_D = 0.05, 0.01, 1e4 if given.quick else 1e9
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"


def gd_run(d: float) -> tuple[float, xr.Dataset]:
    eta = 1 / (16 * (1 + d**0.5))
    steps = int(1.6 / eta)
    return eta, md.simulate("gd", d=d, lam=d**0.5, eta=eta, steps=steps)


def measure(d: float) -> dict[str, float]:
    lam = d**0.5
    rate = KAPPA / (d + lam) ** 0.5
    spec = md.sweep("specgd", d=d, lam=lam, eta=rate, steps=int(0.3 / rate), stages=True)
    eta, gd = gd_run(d)
    at_t2a = gd.sel(step=int(gd.t2a))
    return {
        "d": d,
        "specgd t1": float(spec.t1),
        "specgd t2": float(spec.t2),
        "specgd 1/eta": 1 / rate,
        "gd t1*eta*lam": float(gd.t1) * eta * lam,
        "gd t2*eta": float(gd.t2) * eta,
        "gd t2a*eta": float(gd.t2a) * eta,
        "gd t2": float(gd.t2),
        "gd dip": float(gd.alignment.min()),
        "bulk at t2a": (d - 2) * float(at_t2a.c),
        "alignment at t2a": float(at_t2a.alignment),
    }


def power_fit(axes: Axes, x: pd.Series, y: pd.Series, name: str, colour: str) -> None:
    slope, offset = np.polyfit(np.log(x), np.log(y), 1)
    axes.loglog(x, y, "o", color=colour, markersize=3.5)
    axes.loglog(x, np.exp(offset) * x**slope, color=colour, label=f"{name}: exponent {slope:.3f}")


def log_fit(axes: Axes, x: pd.Series, y: pd.Series, name: str, colour: str) -> None:
    slope, offset = np.polyfit(np.log(x), y, 1)
    axes.semilogx(x, y, "o", color=colour, markersize=3.5)
    axes.semilogx(x, offset + slope * np.log(x), color=colour, label=f"{name}: {slope:.3f} ln d {offset:+.2f}")


table = pd.DataFrame(map(measure, np.geomspace(1e2, PHASES_D, 3 if given.quick else 15).round()))
figure = Figure(figsize=(11, 6.4), layout="constrained")
(first, second, dip), (escape, signal, phases) = figure.subplots(2, 3)
power_fit(first, table.d, table["specgd t1"], "t1", BLUE)
first.set(title=f"SpecGD at η = {KAPPA}/√(d+λ)", xlabel="d", ylabel="t1, steps", ylim=(1, 100))
power_fit(second, table["specgd 1/eta"], table["specgd t2"], "t2", BLUE)
second.set(title="SpecGD", xlabel="1/η", ylabel="t2, steps")
power_fit(dip, table.d, table["gd dip"], "least alignment", RED)
dip.loglog(table.d, table.d**-0.5, "k:", label="at the start, 1/√d")
dip.loglog(table.d, RHO0 * table.d**-0.5, "k--", label="the paper's min(ρ₀λ/d, 1/√d)")
dip.set(title="GD's alignment dip", xlabel="d", ylabel="alignment", ylim=(1e-8, 0.3))
log_fit(escape, table.d, table["gd t1*eta*lam"], "t1", RED)
escape.set(title="GD at η = 1/(16(1+λ))", xlabel="d", ylabel="t1·ηλ")
log_fit(signal, table.d, table["gd t2*eta"], "t2", RED)
signal.semilogx(table.d, table["gd t2a*eta"], "s", color=GREEN, markersize=3.5, label="t2a")
signal.set(title="GD", xlabel="d", ylabel="steps·η")

eta, run = gd_run(PHASES_D)
ends = [0, *(float(run[name]) for name in ("t1a", "t1", "t2a", "t2")), float(run.step[-1])]
stretched = np.interp(run.step, np.sort(ends), range(6))
masses = {"a": (run.a, BLUE), "(1+λ)b": (run.b * (1 + run.lam), RED), "(d−2)c": (run.c * (run.d - 2), GREEN)}
for name, (mass, colour) in masses.items():
    phases.plot(stretched, mass, color=colour, label=name)
for index, name in enumerate(("Ia", "Ib", "IIa", "IIb")):
    phases.axvspan(index, index + 1, color="0.5", alpha=0.06 + 0.12 * (index % 2), linewidth=0)
    phases.text(index + 0.5, 0.93, name, ha="center")
phases.set_xticks(range(6), [f"{end:,.0f}" for end in sorted(ends)], fontsize=8)
phases.set(title=f"GD's four phases at d = {PHASES_D:g}", ylabel="mass", xlim=(0, 5), ylim=(0, 1))
phases.set_xlabel("step; each phase is stretched to one width")
for axes in figure.axes:
    axes.legend(frameon=False, loc={phases: "center left", dip: "lower left"}.get(axes, "best"))
figure.suptitle(f"λ = √d, ρ₀ = {RHO0}, δ = 0.05, ε = 0.25")
given.save(figure)
print(table.to_string(float_format="%.4g"))
