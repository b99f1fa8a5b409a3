"""Computes one run for `simulate`: from its start or from a saved state, in memory or into a file.

A run that continues another has the settings of the unbroken run, of which it records only the rest.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from .._compat import results as earlier_releases
from .._config.keywords import number_field
from .._config.parse import parse_sweep
from .._config.settings import TIMES, Ending
from .._config.spec import Difference, RunSpec, Value
from .._errors import BadType, BadValue
from .._execution.job import Checkpoint, Checkpointing, Progress
from .._execution.plan import Plan
from .._fields import fields_of
from .._files.formats import check_result_destination, open_result, write_computed
from .._files.paths import check_writable, is_store
from .._files.urls import Location
from .._formula import names_in, parse
from .._integrate.dynamics import needs_compensation
from .._model.schedules import DECAYS
from .._values import read_number, read_numbers
from .backends import backends_of
from .checkpoints import STATE, UNFINISHED, CheckpointWriter, SavedState, StateCodec, read_state
from .compatibility import ADVICE, describe, warn_unless_same_code
from .labelling import frame, label, regime_changes
from .metadata import spec_of
from .resume import is_resumed


def compute_run(
    plan: Plan, since: Checkpoint | None, keep_state: bool, path: Location | None, overwrite: bool, progress: bool
) -> xr.Dataset:
    """Compute a run from `since`, or from its start, and write it to `path`. A store of the same run is resumed."""
    stored = open_result(path) if path and is_resumed(path, overwrite) else None
    earlier_backends = plan.earlier_backends
    plan = earlier_releases.plan_as_begun(plan, lambda: stored)
    plan.earlier_backends = earlier_backends if stored is None else backends_of(stored)
    job, codec = plan.groups[0].job, StateCodec(plan)
    if path and stored is not None:
        _check_same_run(plan, path, stored)
        if UNFINISHED not in stored.attrs:
            return _finished_run(plan, path, stored, keep_state)
        since = _stored_checkpoint(plan, codec, path, stored)
    elif path:
        check_result_destination(path, overwrite)
    writer = None
    if path and is_store(path) and plan.sweep.first.record_dim == "step":
        writer = CheckpointWriter(plan, path, overwrite, stored)
    final_state = {}

    def after_each_call(reached: Progress) -> None:
        is_last = reached.records == len(job.save_at)
        if is_last and keep_state:
            final_state[STATE] = codec.variable(reached)
        elif writer and not is_last:
            writer.offer(reached, codec.variable)

    arrays = plan.compute(progress, writer.fill if writer else None, Checkpointing(since, after_each_call))
    run = label(plan, "run", arrays).assign(regime_changes(job, plan.machine) | final_state)
    if writer and writer.has_store:
        writer.check_is_ours()
        overwrite = True
    if path:
        write_computed(run, path, overwrite)
    return run


def plan_after(
    run: xr.Dataset, algorithm: object, settings: Mapping[str, object], every: int | None
) -> tuple[Plan, Checkpoint | None]:
    """Return the plan that continues a saved run, and the state to go on from, or None if it has to begin again."""
    state = read_state(run, "after")
    given = {name: value for name, value in settings.items() if value is not None}
    saved, first_record = _extended(spec_of(run), run, state, given)
    keywords = earlier_releases.with_recorded_route(saved.to_keywords(), always=True)
    if given.get("targets") == keywords.get("targets"):
        given.pop("targets", None)  # the saved order is that of a flow's state
    keywords |= {name: value for name, value in given.items() if name not in ("steps", "times")}
    saved_algorithm, saved_every = keywords.pop("algorithm"), keywords.pop("every", None)
    sweep = parse_sweep(
        saved_algorithm if algorithm is None else algorithm,
        keywords,
        stages=True,
        every=saved_every if every is None else every,
        grid=False,
    )
    if (ending := sweep.first.ending) is not None and ending.tail > (more := sweep.fixed["steps"] - first_record):
        whose = "" if "tail" in given else ", as in the saved run,"
        raise BadValue(
            f"tail={ending.tail}{whose} is longer than the {more} further steps; give a tail of at most that"
        )
    plan = Plan(replace(sweep, first=replace(sweep.first, recorded_from=first_record)))
    wanted = spec_of(frame(plan, "run"))
    # These only say what to report, and so may change.
    free = ["every", *(fields_of(Ending) if wanted.has_group(Ending) else ())]
    if differences := saved.with_settings({x: wanted.settings.get(x) for x in free}).diff(wanted, by_digest=True):
        raise BadValue(f"after goes on with the same run, but {describe(differences)}")
    warn_unless_same_code(saved, wanted, "the saved run")
    _warn_if_rate_stays_zero(plan)
    if _is_outdated(plan, saved, state):
        return plan, None
    if checkpoint := StateCodec(plan).checkpoint_of(state):
        plan.earlier_backends = backends_of(run)
        return plan, checkpoint
    # The unbroken run is compensated from its first step. What was saved is then short, and is computed again.
    last_step = plan.groups[0].job.save_at[-1]
    if needs_compensation(plan.dtype, last_step) and not needs_compensation(plan.dtype, int(state.position)):
        return plan, None
    raise BadValue("the state of after does not fit its own settings; it was edited, or made by another optimizer")


def _check_same_run(plan: Plan, path: Location, found: xr.Dataset) -> None:
    """Refuse a store unless it holds this very run, finished or not."""
    if found.attrs.get("kind") != "run":
        raise BadValue(f"{path} exists already; {ADVICE}")
    empty, dim = frame(plan, "run"), str(plan.sweep.first.record_dim)
    stored, wanted = spec_of(found), spec_of(empty)
    differences = stored.diff(wanted, by_digest=True)
    if not differences and (there := found[dim].values.tolist()) != (here := empty[dim].values.tolist()):
        differences = [Difference.of(dim, there, here)]
    if differences:
        raise BadValue(
            f"{path} exists already, with a different run: {describe(differences)}. Use its settings, {ADVICE}"
        )
    warn_unless_same_code(stored, wanted, str(path))


def _finished_run(plan: Plan, path: Location, stored: xr.Dataset, keep_state: bool) -> xr.Dataset:
    if keep_state and STATE not in stored:
        raise BadValue(f"{path} holds this run without its state; {ADVICE}")
    arrays = {name: variable.values for name, variable in stored.load().items()}
    if earlier_releases.is_outdated(spec_of(stored), plan.sweep, arrays.get):
        message = f"{path} is returned as it is, but {earlier_releases.OUTDATED}; {ADVICE}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return stored


def _stored_checkpoint(plan: Plan, codec: StateCodec, path: Location, stored: xr.Dataset) -> Checkpoint | None:
    """Return the checkpoint in an unfinished store, or None if the run has to begin again."""
    check_writable(path, will_replace=True)  # the finished run replaces the checkpoints
    state = read_state(stored, str(path))
    if (checkpoint := codec.checkpoint_of(state)) is None:
        raise BadValue(f"{path} has a checkpoint that does not fit this run; {ADVICE}")
    return None if _is_outdated(plan, spec_of(stored), state) else checkpoint


def _is_outdated(plan: Plan, saved: RunSpec, state: SavedState) -> bool:
    return bool(earlier_releases.is_outdated(saved, plan.sweep, lambda name: state.arrays.get(f"stages/{name}")))


def _extended(saved: RunSpec, run: xr.Dataset, state: SavedState, given: Mapping[str, object]) -> tuple[RunSpec, float]:
    """Return the spec of the unbroken run up to the new end, and the step or time of the first new record."""
    if "steps" in saved.settings:
        if "steps" not in given:
            raise BadType("missing steps: how many more to take")
        reached = int(state.position)
        more = read_number("steps", given["steps"], number_field("steps"))
        return _pinned(saved, run).with_settings({"steps": reached + more}), reached
    if "times" not in given:
        raise BadType("missing times: the later ones to record")
    later = np.atleast_1d(read_numbers("times", given["times"], TIMES)).tolist()
    earlier = np.atleast_1d(np.array(saved.settings["times"])).tolist()
    if later[0] < earlier[-1]:
        raise BadValue(f"times begins at {later[0]:g}, but the saved run has reached {earlier[-1]:g}")
    if later[0] == earlier[-1]:
        earlier.pop()
    return saved.with_settings({"times": earlier + later}), later[0]


def _pinned(saved: RunSpec, run: xr.Dataset) -> RunSpec:
    """Return the spec in which all that followed `steps` keeps the value that it had, so that `steps` can grow."""

    def reads(text: str, is_condition: bool = False) -> set[str]:
        return {name.lower() for name in names_in(parse(text, "a saved formula", is_condition))}

    if any("steps" in reads(text, is_condition=True) for text in saved.targets.values()):
        raise BadValue("a target of the saved run reads steps, so it would mean something else in a longer one")
    growing = {"steps"} if "decay_steps" in saved.settings else {"steps", "decay_steps"}
    settings: dict[str, Value] = dict(saved.settings)
    for name, text in saved.formulas.items():
        if name == "steps" or reads(text) & growing:
            settings[name] = run[name].item()
    if saved.labels("schedule")[0] in DECAYS:
        steps = settings["steps"]
        assert isinstance(steps, int)
        settings.setdefault("decay_steps", max(1, steps))
    pinned = replace(saved, settings=settings)
    # An axis of the user's that no formula reads any more would be refused.
    unread = [name for name in saved.user_axes if name not in pinned.inputs_of(settings)]
    return replace(
        pinned,
        settings={name: value for name, value in settings.items() if name not in unread},
        user_axes=tuple(name for name in saved.user_axes if name not in unread),
    )


def _warn_if_rate_stays_zero(plan: Plan) -> None:
    first = plan.sweep.first
    decay = first.params().schedule_params
    if decay is not None and decay.floor == 0 and decay.end <= first.recorded_from < plan.groups[0].job.save_at[-1]:
        warnings.warn(
            f"the saved run's rate fell to 0 at step {decay.end}, and stays there; to break a schedule off and go on, "
            "give the first run decay_steps for the whole length",
            RuntimeWarning,
            stacklevel=4,
        )
