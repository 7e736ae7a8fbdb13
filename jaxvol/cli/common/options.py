"""Options that several commands share. Nothing heavy is imported here, so help is instant."""

import ast
import dataclasses
import os
import re
import sys
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, TypeVar, get_args

from typer import Argument, Option
from typer.models import OptionInfo

from jaxvol.errors import DataError

M = TypeVar("M")

_WORDS = {"true": True, "false": False, "none": None}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}


def _reading(help: str, *names: str) -> OptionInfo:
    return Option(*names, help=help, rich_help_panel="Reading", show_default=False)


def _spare_accelerators(device: str | None) -> str | None:
    """JAX starts every backend that it has, unless it is told otherwise before it is imported."""
    if device is not None and device.startswith("cpu") and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
    return device


Files = Annotated[list[str], Argument(help="Files, folders or globs.", show_default=False)]
Out = Annotated[Path, Option(help="The folder to write to.")]
Seed = Annotated[int, Option(min=0, help="Seed of the random numbers.")]
Device = Annotated[
    str | None, Option(help="cpu, gpu, tpu, or one such as gpu:1.", callback=_spare_accelerators)
]
Dtype = Annotated[str | None, Option(help="float64 (the default) or float32.")]

_READING_FLAGS = {
    "session": Annotated[
        str | None, _reading("An exchange such as XNYS, 24/7, fx, or 09:00-17:30.")
    ],
    "tz": Annotated[str | None, _reading("The zone of times that carry none.")],
    "symbol": Annotated[
        str | None, _reading("The asset to pick, or a name that joins all the files.")
    ],
    "format": Annotated[str | None, _reading("The vendor's layout, if it is not recognised.")],
    "columns": Annotated[str | None, _reading("Columns by role, such as time=TS,price=3.")],
    "dayfirst": Annotated[
        bool | None, _reading("Whether 01/02/2024 is in February.", "--dayfirst/--monthfirst")
    ],
    "decimal": Annotated[str | None, _reading("The decimal mark, '.' or ','.")],
    "source": Annotated[str | None, _reading("trades or mid, where the files hold both.")],
    "venue": Annotated[str | None, _reading("Venue codes to keep, such as N,T, or auto or all.")],
    "read": Annotated[
        list[str] | None,
        _reading("Any other option of read_ticks, such as clean=False. Repeatable."),
    ],
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading files, and hand them to it as its argument `reading`.

    A flag that the command declares itself is left to it.
    """
    own = signature(command).parameters
    flags = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _READING_FLAGS.items()
        if name not in own
    ]
    parameters = [*(each for each in own.values() if each.name != "reading"), *flags]

    def run(**given: object) -> None:
        chosen = {flag.name: given.pop(flag.name) for flag in flags}
        command(**given, reading=read_options(**chosen))

    # typer reads the options from these, and the help from the docstring.
    vars(run)["__signature__"] = Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    run.__doc__ = command.__doc__
    return run


def pairs(texts: list[str] | None, flag: str) -> dict[str, object]:
    """Read `name=value` texts. A value is a Python literal if it looks like one, else text.

    For `--set`, yes, no, on and off are True or False. Elsewhere they may name a column or a stock.
    """
    found: dict[str, object] = {}
    words = _WORDS | _SWITCHES if flag == "--set" else _WORDS
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise DataError(f"{flag} takes name=value, not {text!r}.")
        found[name.replace("-", "_")] = words.get(value.lower(), _literal(value))
    return found


def _literal(text: str) -> object:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def read_options(**given: object) -> dict[str, object]:
    """Turn the flags for reading into keyword arguments of `read_ticks`."""
    from jaxvol.reading.read import read_ticks

    if isinstance(columns := given.get("columns"), str):
        given["columns"] = pairs(columns.split(","), "--columns")
    if isinstance(venue := given.get("venue"), str) and "," in venue:
        given["venue"] = venue.split(",")
    others = pairs(read, "--read") if isinstance(read := given.pop("read", None), list) else {}
    parameters = signature(read_ticks).parameters
    known = list(parameters)[1:]
    if unknown := sorted(set(others) - set(known)):
        raise DataError(f"--read has no option {unknown[0]!r}. It has {', '.join(known)}.")
    for name, value in others.items():
        if isinstance(value, str) and bool in get_args(parameters[name].annotation):
            others[name] = _SWITCHES.get(value.lower(), value)
    return {name: value for name, value in given.items() if value is not None} | others


def model_key(name: str) -> str:
    """Spell a model's name without case or punctuation."""
    return re.sub(r"[-_ ]", "", name.lower())


def configured(
    kind: type[M], label: str, defaults: Mapping[str, object], settings: Mapping[str, object]
) -> M:
    """Return a model with the options of `--set` in place of the defaults."""
    assert dataclasses.is_dataclass(kind)
    known = [field.name for field in dataclasses.fields(kind)]
    if unknown := sorted(set(settings) - set(known)):
        raise DataError(f"{label} has no option {unknown[0]!r}. It has {', '.join(known)}.")
    return kind(**{**defaults, **settings})
