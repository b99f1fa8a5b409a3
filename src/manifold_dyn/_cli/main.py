"""The entry point of `manifold-dyn`. It runs one of the `subcommands`, and turns errors into an exit status."""

import sys
import traceback
from collections.abc import Sequence

import click

from .._errors import BadInput, NoDevice, did_you_mean, without_credentials
from .._version import __version__
from . import process, subcommands

_BAD_INPUT = 2
_STOPPED_BY_SYSTEM = 3
_OUR_FAULT = 4


@click.group(
    commands=subcommands.ALL,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="manifold-dyn")
def commands() -> None:
    """How GD and SpecGD learn phase retrieval from anisotropic data.

    \b
    manifold-dyn run specgd --d 300 --lam 10 --eta 1e-3 --steps 1000 --plot run.png
    manifold-dyn sweep gd specgd --d 300 --lam log:1:300:256 --eta log:1e-4:0.1:256 --steps 1000 --perturbation 1e-16 -o grid.zarr --plot grid.png

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 stopped by the system, as by a full disk,
    4 a fault in manifold-dyn.
    """  # noqa: E501  (shells differ in how they continue a line)


def main() -> None:
    """Run the command line as the program of this process, and exit."""
    process.prepare_process()
    sys.exit(execute(sys.argv[1:]))


def execute(arguments: Sequence[str]) -> int:
    """Run one command, print any error as one message, and return the exit status."""
    try:
        return commands.main(list(arguments) or ["--help"], "manifold-dyn", standalone_mode=False) or 0
    except click.NoSuchOption as error:
        return _fail(_unknown_option_message(error), _BAD_INPUT)
    except click.ClickException as error:
        return _fail(error.format_message(), _BAD_INPUT)
    except BadInput as error:
        return _fail(str(error), _BAD_INPUT)
    except Exception as error:
        if _is_system_error(error):
            return _fail(f"{str(error) or 'out of memory'}. {process.advice()}", _STOPPED_BY_SYSTEM)
        traceback.print_exc()
        return _fail("this is a fault in manifold-dyn, not in your input. Please report the lines above", _OUR_FAULT)


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {without_credentials(message)}", err=True)
    return status


def _is_system_error(error: Exception) -> bool:
    """Return whether the machine caused an error, and neither the input nor this package."""
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(error, jax.errors.JaxRuntimeError):
        # A device out of memory counts, and so does a host that never joined. A program that XLA rejects does not.
        return not str(error).startswith(("INVALID_ARGUMENT", "UNIMPLEMENTED"))
    return isinstance(error, OSError | MemoryError | NoDevice)


def _unknown_option_message(error: click.NoSuchOption) -> str:
    """Return click's message with our own suggestion, since click's would take --beta for --eta."""
    options = error.ctx.command.params if error.ctx else []
    flags = {flag[2:].replace("-", "_"): flag for option in options for flag in option.opts if flag.startswith("--")}
    question = did_you_mean(error.option_name.lstrip("-").replace("-", "_"), flags, spelled=flags.__getitem__)
    return f"{error.message} {question[0].upper()}{question[1:]}" if question else error.message
