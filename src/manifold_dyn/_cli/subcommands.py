"""The commands of `manifold-dyn`, which `main` gathers into one program.

Each reads its flags, checks that it can write its outputs, calls the public function of the same purpose, and prints
a summary. JAX is imported only after the flags have been read. A command's docstring is its text in `--help`.
"""

import sys
import webbrowser
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import click

import manifold_dyn as md

from .._config.code_record import OBSERVERS, OPTIMIZERS, SCHEDULES
from .._errors import BadValue
from .._execution.launchers import given_rank
from .._files.atomic import staged
from .._files.paths import as_location, check_destination, is_store, is_zarr, prepared_output, result_path
from .._files.urls import Location
from . import cluster, pictures, process
from .help import GroupedCommand
from .options import ALGORITHM_HELP, config_text, flags, read_settings, setting_flags
from .shell import command_line

if TYPE_CHECKING:
    import xarray as xr

_algorithms_argument = click.argument("algorithms", nargs=-1, metavar="ALGORITHM...")
_stages_flag = click.option("--stages/--no-stages", default=None, help="Add the stage times t1a, t1, t2a and t2.")
_result_argument = click.argument("path", metavar="RESULT")


class _Outputs(NamedTuple):
    """The files that a command writes once it has its result."""

    result: str | None
    picture: Location | None
    overwrite: bool

    @classmethod
    def pop_from(cls, settings: dict[str, Any]) -> "_Outputs":
        """Remove the outputs from a command's settings, and refuse any that could not be written."""
        result = settings.pop("output", None)
        plot = settings.pop("plot", None)
        overwrite = settings.pop("overwrite")
        picture = None if plot is None else pictures.check_picture(plot, overwrite)
        if result is not None:
            from .._files.formats import check_result_destination

            check_result_destination(result, overwrite)
        return cls(result, picture, overwrite)

    def write(self, result: "xr.Dataset") -> None:
        if self.result is not None:
            md.save(result, self.result, overwrite=self.overwrite)
            click.echo(f"wrote {self.result}")
        if self.picture is not None:
            pictures.write_picture(pictures.draw(result), self.picture, self.overwrite)
            click.echo(f"wrote {self.picture}")


@click.command(cls=GroupedCommand, epilog=ALGORITHM_HELP)
@click.argument("algorithms", nargs=-1, metavar="ALGORITHM")
@setting_flags
@flags("keep_state", "after")
def run(algorithms: tuple[str, ...], **flag_values: object) -> None:
    """Train once, and print the final state and the stage times.

    A flow takes its times as an axis, such as --times lin:0:1:201. A long run into a .zarr output is
    checkpointed, and the same command again goes on with it.
    """
    settings = read_settings(algorithms, flag_values)
    store = None
    if "output" in settings and is_store(as_location("output", settings["output"])):
        store = settings.pop("output")
        process.advise_resuming(f"The latest checkpoint, if there was one, is kept in {store}")
    outputs = _Outputs.pop_from(settings)
    if store:  # `simulate` writes a store itself, since it keeps its checkpoints there
        settings |= {"output": store, "overwrite": outputs.overwrite}
    process.cache_compilations()
    from . import summaries

    result = md.simulate(**settings)
    click.echo(summaries.describe_run(result))
    if store:
        click.echo(f"wrote {store}")
    outputs.write(result)


@click.command(cls=GroupedCommand, epilog=ALGORITHM_HELP)
@_algorithms_argument
@setting_flags
@_stages_flag
@click.option("--dry-run", is_flag=True, help="Print cells, engine, backend, memory and a timing; write nothing.")
@flags("reuse", "chunk_cells", "dask")
@click.option("--shard", metavar="I/N", help="Compute share I of N, counted from 0, of a .zarr output.")
@click.option(
    "--num-processes", type=click.IntRange(1), metavar="N", help="That share a .zarr output. srun and mpirun say."
)
@click.option("--process-id", type=click.IntRange(0), metavar="I", help="With --num-processes; counted from 0.")
@click.option("--coordinator", metavar="HOST:PORT", help="With both: meet the others through jax.distributed first.")
def sweep(
    algorithms: tuple[str, ...],
    dry_run: bool,
    shard: str | None,
    coordinator: str | None,
    num_processes: int | None,
    process_id: int | None,
    **flag_values: object,
) -> None:
    """Run every combination of the axes. The same command again resumes a .zarr output.

    --engine reduced,ambient is an axis, and so may be any number: 5, 1,10,100, lin:START:STOP:N or log:START:STOP:N.
    A number may also be a formula of the others, as in --eta "kappa/sqrt(d+lam)" --axis kappa=log:0.01:1:32.
    ALGORITHM is as in run, and may instead be a TOML file of settings.
    """
    settings = read_settings(algorithms, flag_values)
    scheduler = settings.pop("dask", None)
    share = None if shard is None else _parse_shard(shard)
    output = settings.pop("output", None)  # `md.sweep` writes it
    path = None if output is None else prepared_output(output)
    store = path if is_store(path) else None
    if given_rank(coordinator, num_processes, process_id) and (share is not None or store is None):
        raise BadValue("several hosts need an output ending in .zarr, which they share, and no --shard")
    picture = settings.get("plot")
    if picture:
        pictures.check_drawable(pictures.axis_sizes(settings))
    # A picture from an earlier run must not block the command that resumes its store.
    keeps_old_picture = (
        store and picture and is_zarr(store) and as_location("plot", picture).is_file() and not settings["overwrite"]
    )
    if keeps_old_picture:
        del settings["plot"]
    outputs = _Outputs.pop_from(settings)
    settings |= {"output": output, "overwrite": outputs.overwrite}
    if dry_run:
        _print_estimate(settings)
        return
    if store:
        process.advise_resuming(f"Finished chunks are kept in {store}")
    if scheduler is not None:
        settings["executor"] = click.get_current_context().with_resource(cluster.dask_executor(str(scheduler)))
    process.cache_compilations()
    from . import summaries

    is_shared = share is not None
    if store and share is None:
        index, count = md.join_hosts(coordinator, num_processes, process_id)
        if count > 1:
            is_shared = True
            click.echo(f"process {index} of {count}")
    grid = md.sweep(**settings, shard=share)
    summary, pending = summaries.describe_sweep(grid)
    click.echo(f"{summary}\nwrote {output}" if output else summary)
    if picture and (keeps_old_picture or pending):
        reason = "exists" if keeps_old_picture else "waits for the other shards"
        command = command_line(["manifold-dyn", "plot", str(store), "-o", picture, "--overwrite"])
        click.echo(f"{picture} {reason}; to draw it now: {command}")
    else:
        # Processes that finish together may each draw the same picture: none can count on another being alive.
        outputs._replace(overwrite=outputs.overwrite or is_shared).write(grid)


@click.command(cls=GroupedCommand)
@click.argument("algorithms", nargs=-1, metavar="[ALGORITHM... | RESULT]")
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="[default: 8765, or any that is free]")
@click.option("--no-browser", is_flag=True, help="Print the page's address, and open no browser.")
@setting_flags
@_stages_flag
@flags("reuse", "chunk_cells", "dask")
def explore(algorithms: tuple[str, ...], port: int | None, no_browser: bool, **flag_values: object) -> None:
    """Open a live heatmap in the browser, which is computed again as you zoom.

    It takes the arguments of sweep, or none, or a stored result. It computes on this machine, and writes nothing.
    """
    from .._api.explore import is_result

    stored = algorithms[0] if len(algorithms) == 1 and is_result(algorithms[0]) else None
    settings = read_settings(() if stored else algorithms, flag_values, needs_algorithm=False)
    if unused := [name for name in ("output", "plot", "reuse", "chunk_cells", "dask") if settings.pop(name, None)]:
        click.echo(f"note: explore ignores {', '.join(unused)}; the page has buttons to save", err=True)
    process.cache_compilations()
    process.share_device_with_threads()
    process.advise("The explorer has closed.")
    if stored:
        settings["algorithm"] = stored
    page = md.explore(**settings, port=port)
    click.echo(f"The explorer is at {page.url} until you press Ctrl-C.")
    if not no_browser:
        webbrowser.open(page.url)
    page.wait()


def _parse_shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise BadValue(f"--shard {text!r} must be I/N with I from 0 to N-1, such as 0/4")
    return int(index), int(count)


def _print_estimate(settings: dict[str, Any]) -> None:
    """Print what a sweep with these keywords would take, and refuse one whose result would not fit in memory."""
    process.cache_compilations()
    from .._execution.limits import check_result_fits
    from . import summaries

    estimate = md.estimate(**{name: value for name, value in settings.items() if name != "progress"})
    if settings["output"] is None:
        check_result_fits(estimate.cells, estimate.result_bytes)
    click.echo(summaries.describe_estimate(estimate))


@click.command(cls=GroupedCommand)
@_algorithms_argument
@setting_flags
def crosscheck(algorithms: tuple[str, ...], **flag_values: object) -> int:
    """Compare the reduced engine with the full matrix. Exits with 1 if they disagree.

    One run is compared at every step. With axes, as in sweep, the engines are compared at the end of each cell, and
    disagree if any differs in fate, alignment or loss.
    """
    settings = read_settings(algorithms, flag_values)
    sizes = pictures.axis_sizes(settings)
    if settings.get("plot") and sizes.keys() - {"step", "time"}:
        pictures.check_drawable({dim: size for dim, size in sizes.items() if dim != "step"} | {"engine": 2})
    outputs = _Outputs.pop_from(settings)
    process.cache_compilations()
    check = md.crosscheck(**settings)
    click.echo(check.attrs["summary"])
    outputs.write(check)
    return 0 if check["agrees"] else 1


@click.command()
@_algorithms_argument
@flags("d", "lam", "eta", "rho0", "delta", "steps")
@click.option("--horizon", type=float, metavar="X", help="Check up to this time; a step counts as η. [default: 3]")
@flags("output", "overwrite", "quiet")
def verify(algorithms: tuple[str, ...], **flag_values: object) -> int:
    """Check the paper's statements at your parameters. Exits with 1 if one fails.

    ALGORITHM is any of gf, gd, specgf and specgd; by default all. Numbers may be axes, as in sweep.
    Without --eta, each recursion runs at the rate of its theorem.
    """
    settings = read_settings(algorithms or ("gf", "gd", "specgf", "specgd"), flag_values)
    if missing := [f"--{name}" for name in ("d", "lam") if name not in settings]:
        raise BadValue(f"missing {' and '.join(missing)}")
    outputs = _Outputs.pop_from(settings)
    process.cache_compilations()
    from . import summaries

    result = md.verify(**settings)
    click.echo(summaries.describe_verify(result))
    outputs.write(result)
    return 1 if (result["verdict"] == "fails").any() else 0


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON for a bug report, without your name or your host's.")
@flags("dtype", "quiet")
def doctor(as_json: bool, dtype: str | None, quiet: bool) -> int:
    """List the devices, and check every engine's accuracy and speed on them. Exits with 1 on a failure."""
    from . import bug_report

    try:
        with redirect_stdout(sys.stderr):  # whatever a library prints is no part of the report
            process.cache_compilations()
            report = md.doctor(dtype=dtype, progress=not quiet)
    except Exception as error:
        if as_json:
            click.echo(bug_report.as_json(error))
        raise
    from . import summaries

    click.echo(bug_report.as_json(report) if as_json else summaries.describe_doctor(report))
    return 0 if report["passed"].all() else 1


@click.command()
@_result_argument
@click.option("-o", "--output", required=True, metavar="FILE", help="The picture: .png, .pdf, .svg, .eps or .jpg.")
@click.option(
    "--variable", multiple=True, metavar="NAME", help="Such as loss or t2, or several with commas. [default: alignment]"
)
@click.option("--x", metavar="AXIS", help="The horizontal axis. With a variable here and in --y, a phase portrait.")
@click.option("--y", metavar="AXIS", help="The vertical axis of a heatmap.")
@click.option("--cmap", metavar="NAME", help="One of matplotlib's colour maps.")
@click.option("--xscale", metavar="SCALE", help="linear, log or symlog. [default: by the values]")
@click.option("--yscale", metavar="SCALE", help="The same.")
@click.option(
    "--select",
    multiple=True,
    metavar="AXIS=VALUES",
    help="Keep the nearest value of an axis, a list such as 1,10, or a range LOW:HIGH; may be repeated.",
)
@click.option("--over", metavar="RESULT", help="Lay the run over this one, such as its flow.")
@click.option("--title", metavar="TEXT", help="In the place of the settings.")
@click.option("--no-title", is_flag=True, help="Leave the title out.")
@click.option("--no-legend", is_flag=True, help="Leave the legend out.")
@flags("overwrite")
def plot(
    path: str,
    output: str,
    variable: tuple[str, ...],
    select: tuple[str, ...],
    over: str | None,
    no_title: bool,
    no_legend: bool,
    overwrite: bool,
    **flag_values: str | None,
) -> None:
    """Draw a stored result, finished or not.

    If --select leaves one cell of a sweep, its trajectory is drawn. A sweep that kept only final values computes that
    run again, and --select step=:100 then zooms into it.
    """
    picture = pictures.check_picture(output, overwrite)
    options: dict[str, Any] = {name: value for name, value in flag_values.items() if value is not None}
    if no_title and options.setdefault("title", False) is not False:
        raise BadValue("--title and --no-title cannot go together")
    from .._api.results import as_result
    from . import selection

    result = as_result("RESULT", path)
    variables = [name for text in variable for name in selection.split_list(text, list(map(str, result)))]
    # A sweep of final values gets its steps or times only when a cell is computed again.
    later = [text for text in select if selection.axis_of(text) in {"step", "time"} - set(result.dims)]
    for text in select:
        if text not in later:
            result = selection.select(result, text)
    second = None if over is None else as_result("--over", over)
    named_axes = {options.get("x"), options.get("y")} - {None}
    if selection.lacks_trajectory(result, variables, pools_seeds=bool(select) and "seed" not in named_axes):
        process.cache_compilations()
        result = selection.with_trajectory(result)
    elif named_axes <= {"step"} and selection.skips_steps_of_one_cell(result, variables):
        process.cache_compilations()
        result = selection.with_skipped_steps(result, variables)
    for text in later:
        result = selection.select(result, text)
    pictures.write_picture(
        pictures.draw(result, variables, over=second, legend=not no_legend, **options), picture, overwrite
    )
    click.echo(f"wrote {output}")


@click.command()
@_result_argument
@click.argument("variable")
@click.option("--over", metavar="AXIS", help="The axis to choose from. [default: eta, or your axis that it is tied to]")
@click.option("--neighbours", type=int, default=0, metavar="N", help="Take medians over N values on either side too.")
@click.option("--goal", metavar="min|max", help="[default: max for alignment and a, else min]")
@flags("output", "plot", "overwrite")
def best(
    path: str,
    variable: str,
    over: str | None,
    neighbours: int,
    goal: Literal["min", "max"] | None,
    **flag_values: object,
) -> None:
    """Print the best value of an axis for each other cell of a sweep, by a target or a variable."""
    outputs = _Outputs.pop_from(flag_values)
    from . import summaries

    result = md.best(path, variable, over, neighbours=neighbours, goal=goal)
    click.echo(summaries.describe_best(result))
    outputs.write(result)


@click.command()
@_result_argument
@click.option("-o", "--output", required=True, metavar="FILE", help="The matrix, as .npy.")
@flags("overwrite")
def weights(path: str, output: str, overwrite: bool) -> None:
    """Save the final W of a run that was made with --keep-state."""
    target = check_destination(output, (".npy",), overwrite)
    import numpy as np

    matrix = md.weights(path)
    with staged(target, overwrite) as draft, draft.open("wb") as file:
        np.save(file, matrix)
    rows, columns = matrix.shape
    click.echo(f"wrote {output}: {rows:,}×{columns:,}, with row 0 along w*")


@click.command()
@_result_argument
def status(path: str) -> None:
    """Say how far a store is, checking every chunk."""
    from .._files.formats import open_result
    from . import summaries

    result = open_result(result_path("RESULT", path))
    click.echo(summaries.describe_checkpoint(result) or summaries.describe_status(md.status(path)))


@click.command()
@_result_argument
def config(path: str) -> None:
    """Print the TOML file that reproduces a stored result."""
    from .._files.formats import open_result

    result = open_result(result_path("RESULT", path))
    kind = result.attrs.get("kind")
    has_users_code = any(name in result.attrs for name in (OPTIMIZERS, SCHEDULES, OBSERVERS))
    if kind not in ("run", "sweep", "crosscheck") or has_users_code:
        raise BadValue(f"{path} cannot be reproduced from a file; in Python, md.settings_of gives its keywords")
    click.echo(f"# manifold-dyn {kind} --config THIS_FILE\n{config_text(md.settings_of(result))}", nl=False)


ALL = (run, sweep, explore, crosscheck, verify, doctor, plot, best, weights, status, config)
