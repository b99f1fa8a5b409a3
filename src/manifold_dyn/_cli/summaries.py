"""The text that each of the `subcommands` prints about its result."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from .._analysis.agreement import describe_cells, has_both_engines
from .._analysis.edge import caution, cells_beyond
from .._analysis.statements import VERDICTS
from .._api.sweep import Estimate
from .._config.settings import Ending
from .._config.spec import RunSpec
from .._model.events import FIRST, STAGE_NAMES
from .._results.checkpoints import STATE, UNFINISHED
from .._status import BINNED, PERIOD, SAMPLED_OBSERVABLES, TAIL_OBSERVABLES, Pair, Status, last_record

_ALIGNED = 0.9  # a sweep's summary counts the cells whose alignment reaches this
_BEST_REMARKS = {"at_edge": "at an end of the axis", "caution": "beyond GD's edge"}
_MAX_BEST_ROWS = 200
_MAX_CELLS_IN_MEMORY = 1 << 22


def describe_run(run: xr.Dataset) -> str:
    """Return a run's final state, stage times, targets, events and warnings."""
    dim = "step" if "step" in run.dims else "time"
    lines = [f"{run.attrs['algorithm']} on {_describe_engine(run)}, {run.attrs['dtype']}"]
    last, spec = run.isel({dim: -1}), RunSpec.from_attrs(run.attrs)
    if last["status"] == int(Status.FINISHED):
        names = [dim, *(name for name in SAMPLED_OBSERVABLES if name in run), *spec.observed]
        lines.append(_table([names, [f"{last[name].item():.6g}" for name in names]]))
        if spec.has_group(Ending):
            lines.append(_describe_tail(run))
    else:
        how = "diverged" if last["diverged"] else "the solver failed"
        end = run[dim].values[np.argmax(run["status"].values != int(Status.FINISHED))]
        lines.append(f"{how} by {dim} {end:g}")
    times = {name: run[name].item() for name in STAGE_NAMES}
    stages = [f"{name} not reached" if math.isnan(time) else f"{name} = {time:.9g}" for name, time in times.items()]
    lines.append(f"stages: {', '.join(stages)}")
    lines += [_describe_target(run, name, dim) for name in _target_names(run)]
    if run.sizes.get("event"):
        events = zip(*(run[f"event_{name}"].values for name in ("time", "coordinate", "regime")), strict=True)
        rows = [[f"{time:.12g}", coordinate, regime] for time, coordinate, regime in events]
        lines.append(_table([["event at", "root", "starts"], *rows]))
    if "departure" in run:
        step = run["departure"].item()
        when = "none" if math.isnan(step) else f"at step {step:.0f}, {_describe_pair(run['departure_pair'].item())}"
        lines.append(f"predicted departure of a full matrix: {when}")
    if "caution" in run.attrs and not last["diverged"]:
        lines.append(run.attrs["caution"])
    return "\n".join(lines)


def _describe_tail(run: xr.Dataset) -> str:
    """Return the period of a run's last steps, and a table of their statistics."""
    period = run[PERIOD].item()
    rhythm = "no period" if math.isnan(period) else "at rest" if period == 1 else f"period {period:.0f}"
    kinds = ("min", "mean", "max")
    rows = [[name, *(f"{run[f'{name}_{kind}'].item():.6g}" for kind in kinds)] for name in TAIL_OBSERVABLES]
    span = "step" if run.attrs["tail"] == 1 else f"{run.attrs['tail']:,} steps"
    return f"over the last {span}: {rhythm}\n{_table([['', *kinds], *rows])}"


def _describe_target(run: xr.Dataset, name: str, dim: str) -> str:
    first = run[name + FIRST].item()
    since = run[name].item()
    if math.isnan(first):
        return f"{name}: never"
    if math.isnan(since):
        return f"{name}: first at {dim} {first:.10g}, but not at the end"
    return f"{name}: first at {dim} {first:.10g}, and from {dim} {since:.10g} to the end"


def describe_sweep(grid: xr.Dataset) -> tuple[str, int]:
    """Return a sweep's summary, which counts its cells by how they ended, and the number of cells still pending."""
    targets = _target_names(grid)
    final = last_record(grid[["status", "alignment", *targets]])
    parts = _split_into_rows(final)
    titles = [*(code.name.lower() for code in Status), f"alignment >= {_ALIGNED}", *targets]
    counts = np.zeros((len(parts), len(titles)), int)
    for row, part in enumerate(parts.values()):
        for piece in _pieces(part, "status"):
            status = piece["status"].values
            counts[row] += [
                *(np.count_nonzero(status == int(code)) for code in Status),
                np.sum(piece["alignment"].values >= _ALIGNED),
                *(np.isfinite(piece[name].values).sum() for name in targets),
            ]
    hidden = [code for code in (Status.FAILED, Status.PENDING) if not counts[:, code].any()]
    columns = [column for column in range(len(titles)) if column not in hidden]
    rows = [["", *(titles[column] for column in columns)]]
    rows += [[name, *(f"{count:,}" for count in counts[row, columns])] for row, name in enumerate(parts)]
    axes = " x ".join(f"{size} {dim}" for dim, size in final["status"].sizes.items()) or "no axes"
    heading = f"{final['status'].size:,} cells ({axes}) on {_describe_engine(grid)}"
    return "\n".join([heading, _table(rows), *_sweep_remarks(grid)]), int(counts[:, Status.PENDING].sum())


def _split_into_rows(grid: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the part of a sweep for each algorithm, engine and schedule, by the title of its row."""
    if "algorithm" in grid.dims:
        parts = {name: grid.sel(algorithm=name) for name in grid["algorithm"].values}
    else:
        parts = {grid.attrs.get("algorithm", ""): grid}
    for dim in ("engine", "schedule"):
        if dim in grid.dims:
            values = grid[dim].values
            parts = {f"{title}, {value}": part.sel({dim: value}) for title, part in parts.items() for value in values}
    return parts


def _sweep_remarks(grid: xr.Dataset) -> Iterator[str]:
    """Yield the lines below a sweep's table."""
    if "reused_cells" in grid.attrs:
        yield f"{grid.attrs['reused_cells']:,} cells were reused"
    if has_both_engines(grid) and "flow_step" not in grid.attrs:
        yield describe_cells(grid)
    if RunSpec.from_attrs(grid.attrs).has_group(Ending):
        yield _count_periods(grid)
    if "departure_pair" in grid:
        counts = np.zeros(len(Pair), int)
        for piece in _pieces(grid[["departure_pair"]].isel(engine=0, missing_dims="ignore"), "departure_pair"):
            counts += np.bincount(piece["departure_pair"].values.ravel(), minlength=len(Pair))
        kinds = [f"{counts[pair]:,} {_describe_pair(pair)}" for pair in Pair if pair != Pair.NONE and counts[pair]]
        yield f"predicted departures of a full matrix: {', '.join(kinds) or 'none'}"
    if beyond := cells_beyond(grid):
        yield caution(grid.attrs, f" in {beyond:,} of the cells")


def _count_periods(grid: xr.Dataset) -> str:
    """Return how many of a sweep's finished cells are at rest, have a longer period, and have none."""
    counts = np.zeros(3, int)
    for piece in _pieces(last_record(grid[["status", PERIOD]]), PERIOD):
        periods = piece[PERIOD].values[piece["status"].values == int(Status.FINISHED)]
        counts += [np.sum(periods == 1), np.sum(periods > 1), np.isnan(periods).sum()]
    at_rest, periodic, aperiodic = counts
    return (
        f"over their last steps, {at_rest:,} cells are at rest, {periodic:,} oscillate with a period, "
        f"and {aperiodic:,} have none"
    )


def _pieces(grid: xr.Dataset, name: str) -> Iterator[xr.Dataset]:
    """Yield a grid in pieces in which the variable `name` is small, since a store may be larger than memory."""
    if grid[name].size <= _MAX_CELLS_IN_MEMORY:
        yield grid
        return
    dim = grid[name].dims[0]
    length = max(1, _MAX_CELLS_IN_MEMORY * grid.sizes[dim] // grid[name].size)
    for start in range(0, grid.sizes[dim], length):
        # A single index drops the dimension, so that the next one is split if need be.
        yield from _pieces(grid.isel({dim: slice(start, start + length) if length > 1 else start}), name)


def describe_best(result: xr.Dataset) -> str:
    """Return a result of `best` as a table with a row for each cell, and its warnings."""

    def text(value: str | float) -> str:
        if isinstance(value, str):
            return value or "none"
        return "none" if np.isnan(value) else f"{value:.6g}"

    at_edge = result["at_edge"]
    dims = list(map(str, at_edge.dims))
    names = [str(name) for name in result if name not in _BEST_REMARKS]
    rows = [[*dims, *names, ""]]
    for index in itertools.islice(np.ndindex(at_edge.shape), _MAX_BEST_ROWS):
        coordinates = [result[dim].values[position] for dim, position in zip(dims, index, strict=True)]
        values = [result[name].values[index] for name in names]
        remarks = [words for name, words in _BEST_REMARKS.items() if name in result and result[name].values[index]]
        rows.append([*map(text, coordinates + values), ", ".join(remarks)])
    lines = [_table(rows)]
    if at_edge.size > _MAX_BEST_ROWS:
        lines.append(f"and {at_edge.size - _MAX_BEST_ROWS:,} more rows; -o best.csv saves all")
    if at_edge.any():
        over = json.loads(result.attrs["best"])["over"]
        lines.append(
            f"In {int(at_edge.sum()):,} of {at_edge.size:,} cells the best {over} is the lowest or highest tried; "
            "a wider axis may do better."
        )
    if "caution" in result:
        lines.append(result.attrs.get("caution", ""))
    return "\n".join(lines)


def describe_checkpoint(result: xr.Dataset) -> str | None:
    """Return how far an unfinished run has come, or None for any other result."""
    if UNFINISHED not in result.attrs or STATE not in result:
        return None
    return f"checkpoint at step {int(result[STATE][0]):,} of {int(result['step'][-1]):,}; the same run goes on with it"


def describe_status(counts: Mapping[str, int]) -> str:
    """Return how far a store is, from the counts of `md.status`."""
    total = sum(counts.values())
    done = total - counts["pending"] - counts["damaged"]
    percent = math.floor(1000 * done / total) / 10  # rounded down, so that 100% means all
    lines = [
        f"{done:,} of {total:,} cells done ({percent:g}%)",
        _table([[name, f"{count:,}"] for name, count in counts.items()]),
    ]
    if done < total:
        lines.append("The same sweep again computes the rest.")
    return "\n".join(lines)


def describe_estimate(estimate: Estimate) -> str:
    """Return the table of `sweep --dry-run`."""
    cells = f"{estimate.cells:,}, in {estimate.chunks:,} chunks"
    if estimate.reused_cells:
        cells += f"; {estimate.reused_cells:,} reused"
    memory = (
        f"about {_format_bytes(estimate.working_bytes)} of arrays while a .zarr store is filled; "
        f"batches take {_format_bytes(estimate.device_bytes)} of each device"
    )
    time = (
        f"about {_format_duration(estimate.seconds)} in one process, "
        f"from timing {100 * estimate.sampled_share:.3g}% of the work"
    )
    return _table(
        [
            ["cells", cells],
            ["engine", f"{', '.join(estimate.engines)}, on {estimate.device}"],
            ["backend", ", ".join(estimate.backends)],
            ["result", _format_bytes(estimate.result_bytes)],
            ["memory", memory],
            ["time", time],
        ]
    )


def describe_verify(result: xr.Dataset) -> str:
    """Return a table of the statements with their verdicts, and notes on what could not be checked."""
    is_grid = result["verdict"].ndim > 1
    rows = [["statement", "verdict", "least margin" if is_grid else "margin", "claim"]]
    notes = []
    for name in result["statement"].values:
        part = result.sel(statement=name)
        counts = Counter(part["verdict"].values.ravel())
        verdicts = [f"{counts[word]} {word}" if is_grid else word for word in VERDICTS if counts[word]]
        margins = part["margin"].values
        margin = "" if np.isnan(margins).all() else f"{np.nanmin(margins):.3g}"
        rows.append([name, ", ".join(verdicts), margin, part["claim"].item()])
        if unmet := dict.fromkeys(text for entry in part["unmet"].values.ravel() for text in entry.split("; ") if text):
            notes.append(f"{name} assumes {'; '.join(unmet)}")
        if (part["until"] < 0.999 * result.attrs["horizon"]).any():
            notes.append(f"{name} was checked only up to t = {float(part['until'].min()):.3g}")
        if is_grid and counts["fails"]:
            worst = part["margin"].fillna(np.inf).argmin(...)
            where = ", ".join(f"{dim}={part[dim][index].item():g}" for dim, index in worst.items())
            notes.append(f"{name} fails most at {where}")
    return "\n".join([_table(rows), "μ = ρ₀/(d+λ). An identity holds if its margin is zero up to rounding.", *notes])


def describe_doctor(report: xr.Dataset) -> str:
    """Return the devices, a table of the checks with their backends, errors and speeds, and any warnings."""
    rows = [["check", "", "backend", "error", "allowed", "cell-steps (flows: cells) a second"]]
    warnings = []
    for name in report["check"].values:
        check = {key: value.item() for key, value in report.sel(check=name).data_vars.items()}
        verdict = "ok" if check["passed"] else "FAILED"
        remark = check["problem"].partition("\n")[0] or f"{check['speed']:.2g}"
        rows.append([name, verdict, check["backend"], f"{check['error']:.1e}", f"{check['tolerance']:.1e}", remark])
        warnings += [f"warning in '{name}': {text}" for text in check["warnings"].splitlines()]
    attrs = report.attrs
    heading = f"JAX {attrs['jax_version']}, {attrs['dtype']}, {_format_bytes(attrs['free_bytes'])} free on each of"
    return "\n".join([f"{heading}: {attrs['devices']}", _table(rows), *warnings])


def _describe_engine(result: xr.Dataset) -> str:
    """Return a phrase such as "the reduced engine (three-coordinates)"."""
    attrs = result.attrs
    approximation = f"; {BINNED}" if attrs["exactness"] == BINNED else ""
    if attrs["engine"] == "mixed" or attrs["reduction"] == "mixed":
        return f"several systems (see the coordinate 'reduction'{approximation})"
    detail = attrs["reduction"] if attrs["engine"] == "reduced" else f"{attrs['basis']} basis"
    if attrs["exactness"] not in ("path by path", "mixed", BINNED):
        detail += f", exact {attrs['exactness']}"
    if attrs.get("teacher_eigenvalue", "mixed") != "mixed" and not RunSpec.from_attrs(attrs).has_spread_teacher:
        detail += f"; w* along the eigenvalue {attrs['teacher_eigenvalue']:.6g}"
    return f"the {attrs['engine']} engine ({detail}{approximation})"


def _describe_pair(code: int) -> str:
    """Return a code of `departure_pair` as a phrase such as "between signal and spike"."""
    words = Pair(code).name.lower().split("_")
    return " ".join(words) if code == Pair.ALONG_THE_MANIFOLD else f"between {' and '.join(words)}"


def _target_names(result: xr.Dataset) -> list[str]:
    return list(RunSpec.from_attrs(result.attrs).targets)


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of text with their columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _format_bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _format_duration(seconds: float) -> str:
    if seconds >= 2 * 3600:
        return f"{seconds / 3600:.3g} h"
    if seconds >= 2 * 60:
        return f"{seconds / 60:.3g} min"
    return f"{seconds:.3g} s"
