"""Turns flags and TOML files into the keyword arguments of the public functions.

`flags` makes click options from the declarations of the settings in `_config`, so a new setting needs no change
here. `read_settings` merges their values with a file's, and parses the text of axes: 5, 1,10,100, lin:START:STOP:N
or log:START:STOP:N. The public functions check the values. `config_text` goes the other way, from keywords to TOML.
"""

import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import click

from .._config.keywords import all_fields
from .._config.settings import CHUNK_CELLS, GROUPS_WITH_FREE_NAMES
from .._errors import BadValue, unknown
from .._fields import ChoiceField, CompoundField, Field, FlagField, NumberField, OptionField, fields_of
from .._files.paths import as_path, read_text
from .._files.urls import scheme_of
from ..algorithms._flow import Flow
from ..algorithms._named import BUILT_IN

Command = Callable[..., int | None]  # returns the exit status, or None for 0
Decorator = Callable[[Command], Command]

# These flags are arguments of a command, but no settings of the experiment.
_COMMAND_FIELDS: dict[str, Field] = {
    "chunk_cells": CHUNK_CELLS,
    "dask": CompoundField("Compute on the workers of this Dask scheduler, such as tcp://10.0.0.1:8786.", "ADDRESS"),
    "device": CompoundField(
        "Where to compute. [default: the accelerators, but the CPU for little work]", "cpu|gpu|tpu"
    ),
    "output": CompoundField("Save the result to a path or a URL; the ending picks .zarr, .nc or .csv.", "FILE"),
    "plot": CompoundField("Draw the result; the ending picks .png, .pdf, .svg, .eps or .jpg.", "FILE"),
    "reuse": CompoundField("Take the cells that this earlier sweep has computed already.", "RESULT"),
    "keep_state": FlagField("Keep the final state in the result, for --after and the weights command."),
    "after": CompoundField("Go on with this saved run, for --steps more or to later --times.", "RESULT"),
    "config": CompoundField("Read settings from a TOML file; flags override it.", "FILE"),
}
# These flags take no value, and cannot be set in a file.
_SWITCHES = {
    "overwrite": "Replace outputs that exist.",
    "quiet": "Show no progress bar.",
}
_SHORT_FLAGS = {"output": "-o", "quiet": "-q"}
# Each of these settings is a dict, and its flag is repeated for each entry.
_REPEATED_FLAGS = {"axes": "--axis", "targets": "--target"}
_MAX_CHOICES_IN_HELP = 6
_PATH_KEYS = ("output", "plot", "spectrum", "teacher_vector", "after", "reuse")
_AXIS_SYNTAX = "write 5, 1,10,100, lin:START:STOP:N or log:START:STOP:N"
_MAX_AXIS_LENGTH = 10_000_000

_RECURSIONS = ", ".join(name for name, algorithm in BUILT_IN.items() if not isinstance(algorithm, Flow))
_FLOWS = " or ".join(name for name, algorithm in BUILT_IN.items() if isinstance(algorithm, Flow))
ALGORITHM_HELP = f"ALGORITHM is one of {_RECURSIONS}, with --eta and --steps, or the flow {_FLOWS}, with --times."


def flags(*names: str) -> Decorator:
    """Return a decorator that gives a command the flags of these settings, in this order."""

    def decorate(command: Command) -> Command:
        for name in reversed(names):
            command = _flag(name)(command)
        return command

    return decorate


def setting_flags(command: Command) -> Command:
    """Give a command the flag of every setting, and those for its files and its device."""
    return flags(*all_fields(), "output", "plot", "overwrite", "config", "device", "quiet")(command)


def _flag(name: str) -> Decorator:
    """Return the click option of one setting. It leaves the value as text, and gives None if it is absent."""
    long_flag = "--" + name.replace("_", "-")
    spellings = [long_flag, _SHORT_FLAGS[name]] if name in _SHORT_FLAGS else [long_flag]
    if name in _SWITCHES:
        return click.option(*spellings, is_flag=True, help=_SWITCHES[name])
    field = (all_fields() | _COMMAND_FIELDS)[name]
    if isinstance(field, NumberField):
        return click.option(*spellings, metavar="N" if field.whole else "X", help=field.description)
    if isinstance(field, OptionField) and not field.is_switch:
        return click.option(*spellings, metavar="|".join(map(str, field.options)), help=field.description)
    if isinstance(field, FlagField | OptionField):
        return click.option(f"{long_flag}/--no-{long_flag.removeprefix('--')}", default=None, help=field.description)
    if isinstance(field, ChoiceField):
        metavar = "|".join(field.options) if len(field.options) <= _MAX_CHOICES_IN_HELP else "NAME"
        return click.option(*spellings, metavar=metavar, help=field.description)
    if field.by_name:
        return click.option(
            _REPEATED_FLAGS[name],
            long_flag,
            name,
            multiple=True,
            metavar=field.metavar,
            help=f"{field.description} May be repeated.",
        )
    if field.is_list:
        return click.option(*spellings, multiple=True, callback=_joined, metavar=field.metavar, help=field.description)
    return click.option(*spellings, metavar=field.metavar, help=field.description)


def _joined(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> str | None:
    return ",".join(texts) if texts else None


def read_settings(
    arguments: Iterable[str], flag_values: Mapping[str, Any], needs_algorithm: bool = True
) -> dict[str, Any]:
    """Return the keywords of a command, with every axis expanded to a list. Flags override a TOML file.

    `arguments` are the positional ones, which name algorithms or the file. `flag_values` has every flag of the
    command. A `device` is not returned, but made JAX's default until the command ends.
    """
    given = dict(flag_values)
    algorithms, file = _split_arguments(arguments, given.pop("config", None))
    settings = _read_config(file, ["algorithm", *(key for key in given if key not in _SWITCHES)]) if file else {}
    # These flags also override a key of another name, with which they would conflict.
    if given.get("start") is not None:
        settings.pop("rho0", None)
    if given.get("engine") is not None:
        settings.pop("reduction", None)
    for name, value in given.items():
        if name in _REPEATED_FLAGS:
            value = _merge_entries(name, settings.get(name), value) if value else None
        if value is not None:
            settings[name] = value
    if algorithms:
        settings["algorithm"] = algorithms if len(algorithms) > 1 else algorithms[0]
    if needs_algorithm and "algorithm" not in settings and "after" not in settings:
        raise BadValue(f"name an algorithm: {_RECURSIONS}, or the flow {_FLOWS}")
    if "device" in settings and "dask" in settings:
        raise BadValue("--device cannot go with --dask, whose workers each compute on their own devices")
    if "device" in settings:
        _use_device(settings.pop("device"))
    settings["progress"] = not settings.pop("quiet")
    fields = all_fields() | _COMMAND_FIELDS
    return {name: _parse_value(name, value, fields.get(name)) for name, value in settings.items()}


def _split_arguments(arguments: Iterable[str], config: str | None) -> tuple[list[str], str | None]:
    """Return the names of the algorithms, and the TOML file that an argument or --config names."""

    def is_toml(word: str) -> bool:
        return word.lower().endswith(".toml")

    words: list[str] = []
    for argument in arguments:
        words += [argument] if is_toml(argument) else argument.split(",")
    files = [word for word in words if is_toml(word)]
    if config:
        files.append(config)
    if len(files) > 1:
        raise BadValue(f"give one file of settings, not {' and '.join(files)}")
    return [word for word in words if word and not is_toml(word)], files[0] if files else None


def _merge_entries(name: str, from_file: object, texts: Iterable[str]) -> Mapping[str, object]:
    """Return the file's table of axes or targets, updated with the NAME=VALUE of each repeated flag."""
    flag = _REPEATED_FLAGS[name]
    entries: dict[str, str] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and key.isidentifier()):
            example = "kappa=log:0.01:1:32" if name == "axes" else '"learned=alignment >= 0.9"'
            raise BadValue(f"{flag} {text!r} must begin with a name and =, as in {example}")
        if key in entries and entries[key] != value:
            raise BadValue(f"{flag} gives {key} twice")
        entries[key] = value
    return from_file | entries if isinstance(from_file, dict) else entries


def _use_device(device: object) -> None:
    """Make a kind of device JAX's default until the current command ends."""
    import jax

    from .._values import read_choice

    click.get_current_context().with_resource(jax.default_device(read_choice("device", device, ("cpu", "gpu", "tpu"))))


def _parse_value(name: str, value: object, field: Field | None) -> object:
    """Return the number, axis or table that a text stands for. Any other value is passed on as it is."""
    if name == "axes" and isinstance(value, dict):
        return {key: parse_axis(key, axis, False) if isinstance(axis, str) else axis for key, axis in value.items()}
    if not isinstance(value, str) or _is_start_file(name, value):
        return value
    if isinstance(field, NumberField):
        if name not in _COMMAND_FIELDS and _is_formula(value):
            return value
        return parse_axis(name, value, field.whole)
    if isinstance(field, CompoundField) and field.entries is not None:
        return parse_axis(name, value, field.entries.whole)
    if isinstance(field, OptionField) and field.columns and re.match(r"\s*[-+.\d]", value):
        return _parse_table(name, value)
    can_be_axis = isinstance(field, OptionField) or (isinstance(field, ChoiceField) and field.can_be_axis)
    return _split(value, ",") if can_be_axis and "," in value else value


def _is_start_file(name: str, value: object) -> bool:
    return name == "start" and isinstance(value, str) and value.lower().endswith(".npy")


def _split(text: str, separator: str) -> list[str]:
    """Split a list that may end with its separator, as one with a single entry must."""
    return text.strip().removesuffix(separator).split(separator)


def _is_formula(text: str) -> bool:
    """Return whether a text is meant as a formula, and not as a range, a list or a number, even a mistyped one."""
    if ":" in text or ("," in text and "(" not in text):
        return False
    return not re.fullmatch(r"\s*[+-]?([\d.][\w.]*((?<=e)[+-]\w*)?|inf|infinity|nan|)\s*", text, re.IGNORECASE)


def parse_axis(name: str, text: str, whole: bool) -> float | list[float]:
    """Return the number, or the values of the list or range, that is given for the setting `name`.

    If the setting takes `whole` numbers, a range is rounded, and values that then coincide are merged.
    """

    def number(field: str) -> float:
        try:
            return float(field)
        except ValueError:
            raise BadValue(f"{name} {text!r} is not a number or an axis; {_AXIS_SYNTAX}") from None

    kind, *fields = (field.strip() for field in text.lower().split(":"))
    if not fields:
        if "," not in text:
            return number(text)
        if re.search(r",0\d\d(,|$)", text):
            raise BadValue(f"{name} {text!r} has a thousands separator, but a comma separates the values of an axis")
        return [number(field) for field in _split(text, ",")]
    if kind not in ("lin", "log") or len(fields) != 3:
        raise BadValue(f"{name} {text!r} is not an axis; {_AXIS_SYNTAX}")
    start, stop, count = map(number, fields)
    if not (1 <= count <= _MAX_AXIS_LENGTH and count == int(count)):
        raise BadValue(f"{name} {text!r} must have a whole number of values, from 1 to {_MAX_AXIS_LENGTH:,}")
    if not (math.isfinite(start) and math.isfinite(stop)):
        raise BadValue(f"{name} {text!r} must have finite ends")
    if kind == "log" and min(start, stop) <= 0:
        raise BadValue(f"{name} {text!r} is a log axis through 0; both its ends must be positive")
    import numpy as np

    values = np.geomspace(start, stop, int(count)) if kind == "log" else np.linspace(start, stop, int(count))
    return list(dict.fromkeys(np.round(values).tolist())) if whole else values.tolist()


def _parse_table(name: str, text: str) -> list[list[float]]:
    try:
        return [[float(field) for field in row.split(",")] for row in _split(text, ";")]
    except ValueError:
        raise BadValue(f"{name} {text!r} is not a table; write its rows as in 3.4,-4.8,2;1.5,-0.5,0") from None


def _read_config(file: str, keys: Collection[str]) -> dict[str, object]:
    """Return the settings in a TOML file, which may have these keys. Its paths count from its own folder."""
    path = as_path("config", file)
    # Text pasted from a web page has no-break spaces around its equals signs.
    text = re.sub(r"[ \xa0]*=[ \xa0]*", lambda match: match[0].replace("\xa0", " "), read_text(path))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BadValue(f'{path} is not valid TOML: {error}. Text needs quotes, as in lam = "log:1:300:64"') from None
    # Unless these settings are in use, an axis or a target may have one of their names. "dask" was free in 0.2.
    reserved = set(keys) - {name for group in GROUPS_WITH_FREE_NAMES for name in fields_of(group)} - {"dask"}
    settings: dict[str, object] = {}
    for written, value in content.items():
        key = _normalise_key(written)
        if key == "algorithms":
            key = "algorithm"
        if key not in keys:
            hint = "; keys stand at the top, under no [heading]" if isinstance(value, dict) else ""
            raise BadValue(f"{path}: {unknown('key', written, keys)}{hint}")
        if key in _REPEATED_FLAGS and isinstance(value, dict):
            for name in value:
                if _normalise_key(name) in reserved:
                    raise BadValue(f"{path}: {name} stands under [{key}]; settings must come before the first heading")
        if key in settings:
            raise BadValue(f"{path} sets {key} twice")
        if (key in _PATH_KEYS or _is_start_file(key, value)) and isinstance(value, str):
            value = value if scheme_of(value) else str(path.parent / as_path(key, value))
        settings[key] = value
    return settings


def _normalise_key(key: str) -> str:
    return key.lower().replace("-", "_")


def config_text(settings: Mapping[str, object]) -> str:
    """Return keywords as a TOML file, in the order of the settings, and with ranges in the place of long lists."""
    import tomli_w

    fields = all_fields()

    def shortened(name: str, value: object) -> object:
        field = fields.get(name)
        if isinstance(field, NumberField):
            return _as_range(value, field.whole)
        if name == "axes" and isinstance(value, Mapping):
            return {key: _as_range(axis, whole=False) for key, axis in value.items()}
        return _as_range(value, whole=False) if name == "times" else value

    order = ["algorithm", *fields]
    names = sorted(settings, key=lambda name: order.index(name) if name in order else len(order))
    return tomli_w.dumps({name: shortened(name, settings[name]) for name in names})


def _as_range(values: object, whole: bool) -> object:
    """Return the text of the range that gives exactly this list, if there is one and it is shorter; else `values`."""
    if isinstance(values, list) and len(values) >= 5:
        for kind in ("lin", "log") if min(values) > 0 else ("lin",):
            text = f"{kind}:{values[0]!r}:{values[-1]!r}:{len(values)}"
            if parse_axis("", text, whole) == values:
                return text
    return values
