"""The entry point, and the exit status."""

import sys
import traceback
from collections.abc import Sequence

import click

from .._errors import BadInput, NoDevice, nearest
from .._version import __version__
from . import computing, process, stored, sweeping


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="manifold-dyn")
def commands() -> None:
    """How GD and SpecGD learn phase retrieval from anisotropic data.

    \b
    manifold-dyn run specgd --d 300 --lam 10 --eta 1e-3 --steps 1000 --plot run.png
    manifold-dyn sweep gd specgd --d 300 --lam log:1:300:256 --eta log:1e-4:0.1:256 \\
        --steps 1000 --perturbation 1e-16 -o grid.zarr --plot grid.png

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 stopped by the system, as by a full disk,
    4 a fault in manifold-dyn.
    """


for _command in (computing.run, sweeping.sweep, computing.crosscheck, computing.verify, computing.doctor):
    commands.add_command(_command)
for _command in (stored.plot, stored.best, stored.weights, stored.status, stored.config):
    commands.add_command(_command)


def _comes_from_the_system(error: Exception) -> bool:
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(error, jax.errors.JaxRuntimeError):
        # A device out of memory or a host that never came, but not a program that XLA rejects.
        return not str(error).startswith(("INVALID_ARGUMENT", "UNIMPLEMENTED"))
    return isinstance(error, OSError | MemoryError | NoDevice)


def _with_our_guess(error: click.NoSuchOption) -> str:
    """click would take --beta for --eta."""
    options = error.ctx.command.params if error.ctx else []
    flags = {flag[2:].replace("-", "_"): flag for option in options for flag in option.opts if flag.startswith("--")}
    guess = nearest(error.option_name.lstrip("-").replace("-", "_"), flags)
    return error.message + (f" Did you mean {flags[guess]}?" if guess else "")


def execute(arguments: Sequence[str]) -> int:
    try:
        return commands.main(list(arguments) or ["--help"], "manifold-dyn", standalone_mode=False) or 0
    except click.NoSuchOption as error:
        message, status = _with_our_guess(error), 2
    except click.ClickException as error:
        message, status = error.format_message(), 2
    except BadInput as error:
        message, status = str(error), 2
    except Exception as error:
        if _comes_from_the_system(error):
            message, status = f"{str(error) or 'out of memory'}. {process.advice()}", 3
        else:
            traceback.print_exc()
            message, status = "this is a fault in manifold-dyn, not in your input. Please report the lines above", 4
    click.echo(f"error: {message}", err=True)
    return status


def main() -> None:
    process.prepare_process()
    sys.exit(execute(sys.argv[1:]))
