"""A grid on both engines, compared cell by cell at the end."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from .._analysis.parting import ENGINES, describe_parting, parting
from .._errors import BadValue
from .._experiment.experiment import Study
from .._planning.plan import Plan
from .._planning.routing import Route, ambient_route, reduced_route
from .._planning.shaping import Shaped
from .comparison import in_random_basis, reduction_to_check
from .labelling import count_failures, label, warn_of_failures


def compare_grid(asked: Study, progress: bool) -> xr.Dataset:
    leading = {name: values for name, values in asked.axes.items() if name == "algorithm"}
    axes = leading | {"engine": np.array(ENGINES, object)} | dict(asked.axes)
    first = replace(in_random_basis(asked.first), stages=False)
    plan = Plan(replace(asked, first=first, axes=axes), _on_its_engine)
    if any(route.small_step for route in plan.routes):
        raise BadValue(
            "a grid of this flow cannot be cross-checked: the full matrix follows it only to first order in "
            "flow_step; check one run of it, or a grid of its recursion"
        )
    arrays = plan.compute(progress)
    grid = label(plan, "crosscheck", arrays)
    failed = count_failures(plan, arrays["status"])
    warn_of_failures(failed, plan.grid.cells)
    flags = parting(grid)
    check = grid.assign(flags).assign(agrees=not failed and not any(flag.any() for flag in flags.values()))
    summary = "\n".join(filter(None, [describe_parting(grid), grid.attrs.get("caution")]))
    asked_for = {"settings": json.dumps(asked.keywords()), "axes": json.dumps(list(asked.axes))}
    return check.assign_attrs(asked_for, engine="both", summary=summary)


def _on_its_engine(shaped: Shaped) -> Route:
    reduction = reduction_to_check(shaped)
    return ambient_route(shaped) if shaped.experiment.numerics.engine == "ambient" else reduced_route(shaped, reduction)
