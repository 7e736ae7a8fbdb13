"""Options that several commands share. Nothing heavy is imported here, so help is instant."""

import ast
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option
from typer.models import OptionInfo

from jaxvol.errors import DataError

_WORDS = {"true": True, "false": False, "none": None}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}


def _reading(help: str, *names: str) -> OptionInfo:
    return Option(*names, help=help, rich_help_panel="Reading", show_default=False)


Files = Annotated[list[str], Argument(help="Files, folders or globs.", show_default=False)]
Out = Annotated[Path, Option(help="The folder to write to.")]
Seed = Annotated[int, Option(min=0, help="Seed of the random numbers.")]
Device = Annotated[str | None, Option(help="cpu, gpu, tpu, or one such as gpu:1.")]
Dtype = Annotated[str | None, Option(help="float64 (the default) or float32.")]

Session = Annotated[str | None, _reading("An exchange such as XNYS, 24/7, fx, or 09:00-17:30.")]
Tz = Annotated[str | None, _reading("The zone of times that carry none.")]
Symbol = Annotated[str | None, _reading("The asset to pick, or a name that joins all the files.")]
Format = Annotated[str | None, _reading("The vendor's layout, if it is not recognised.")]
Columns = Annotated[str | None, _reading("Columns by role, such as time=TS,price=3.")]
Dayfirst = Annotated[
    bool | None, _reading("Whether 01/02/2024 is in February.", "--dayfirst/--monthfirst")
]
Decimal = Annotated[str | None, _reading("The decimal mark, '.' or ','.")]
Source = Annotated[str | None, _reading("trades or mid, where the files hold both.")]
Venue = Annotated[str | None, _reading("Venue codes to keep, such as N,T, or auto or all.")]
Read = Annotated[
    list[str] | None, _reading("Any other option of read_ticks, such as clean=False. Repeatable.")
]


def pairs(texts: list[str] | None, flag: str) -> dict[str, Any]:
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


def read_options(
    *,
    columns: str | None = None,
    venue: str | None = None,
    read: list[str] | None = None,
    **given: object,
) -> dict[str, Any]:
    """Turn the reading options into keyword arguments of `read_ticks`."""
    from inspect import signature

    from jaxvol.reading.read import read_ticks

    if columns is not None:
        given["columns"] = pairs(columns.split(","), "--columns")
    if venue is not None:
        given["venue"] = venue.split(",") if "," in venue else venue
    others = pairs(read, "--read")
    parameters = signature(read_ticks).parameters
    known = list(parameters)[1:]
    if unknown := sorted(set(others) - set(known)):
        raise DataError(f"--read has no option {unknown[0]!r}. It has {', '.join(known)}.")
    for name, value in others.items():
        if isinstance(value, str) and bool in get_args(parameters[name].annotation):
            others[name] = _SWITCHES.get(value.lower(), value)
    return {name: value for name, value in given.items() if value is not None} | others
