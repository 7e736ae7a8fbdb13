"""`jaxvol fit`: its options, checked before any data are read."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option
from typer.models import OptionInfo

import jaxvol
from jaxvol.cli.common import options as shared
from jaxvol.cli.common.folder import Job, OutFolder
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.data.ticks import ReadOptions
    from jaxvol.inference.model import Model

_DRAWS = 500
# SPD0 and SPD1 as in the simulations of Pelletier and Wei (2018).
_PAPER = {"diurnal": False, "day_level": False, "interpolate": False}
MODELS: dict[str, tuple[str, dict[str, bool]]] = {
    "ticksv": ("TickSV", {}),
    "spd": ("SPD", {}),
    "spd0": ("SPD", _PAPER),
    "spd1": ("SPD", _PAPER | {"trades": True}),
    "acd": ("ACD", {}),
    "logacd": ("LogACD", {}),
    "tacd": ("TACD", {}),
    "cpd": ("CPD", {}),
    "skellam": ("SkellamGAS", {}),
    "skellamgas": ("SkellamGAS", {}),
}


def _model(help: str, *names: str) -> OptionInfo:
    return Option(*names, help=help, rich_help_panel="Model")


def command(
    files: shared.Files,
    out: shared.Out = Path("out"),
    extend: Annotated[
        bool, Option("--extend", help="Add the files' days to the fits in --out, without a refit.")
    ] = False,
    every: Annotated[str, Option(help="The interval of spot.csv.")] = "5min",
    level: Annotated[float, Option(help="The probability that a band holds.")] = 0.9,
    filtered: Annotated[
        bool, Option("--filtered", help="Estimate each row of spot.csv without later ticks.")
    ] = False,
    report: Annotated[bool, Option(help="Write the HTML reports.")] = True,
    tables: Annotated[
        str, Option(help="parquet or csv, for the tables that join many assets.")
    ] = "parquet",
    model: Annotated[
        str, _model("ticksv, spd, spd0, spd1, acd, logacd, tacd, cpd or skellam.")
    ] = "ticksv",
    settings: Annotated[
        list[str] | None, _model("An option of the model, such as errors=weibull.", "--set")
    ] = None,
    per_day: Annotated[int | None, _model("Price events a day, for duration models.")] = None,
    threshold: Annotated[float | None, _model("Or an event's size in log price.")] = None,
    price_threshold: Annotated[float | None, _model("Or an event's size in currency.")] = None,
    grid: Annotated[str | None, _model("A clock grid for skellam, such as 1s.")] = None,
    pooled: Annotated[
        bool, _model("Fit many assets as one population, for ticksv.", "--pooled")
    ] = False,
    nuts: Annotated[
        bool,
        _model(
            "Sample the posterior: by HMC for ticksv or on an accelerator, else by NUTS.", "--nuts"
        ),
    ] = False,
    draws: Annotated[int | None, _model(f"Draws in each of 4 chains ({_DRAWS}).")] = None,
    seed: shared.Seed = 0,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
    scheduler: Annotated[str | None, Option(help="A dask scheduler's address.")] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Estimate spot and daily volatility with bands, for one asset or many.

    Writes spot.csv, daily.csv, params.csv, fit.jaxvol and report.html. Many assets get a folder
    each, one spot and one daily table, a summary.csv, a batch.jaxvol and an index.html. A repeated
    run does only what is missing or has changed.
    With --extend, the tables hold the earlier days and the new.
    """
    from jaxvol._util.arguments import check_choice, check_probability
    from jaxvol.cli.fitting.asset import Events, Recipe
    from jaxvol.cli.fitting.joint_tables import FORMATS
    from jaxvol.cli.fitting.run import run
    from jaxvol.data.sessions import step_nanoseconds
    from jaxvol.inference.devices import Placement
    from jaxvol.reading.options import Options
    from jaxvol.report.pages.fit.estimates import Request

    folder = OutFolder(out, Job.of("fit", files, reading), extend=extend)
    check_probability("level", level)
    step_nanoseconds(every)
    check_choice("tables", tables, FORMATS)
    Placement.choose(None if scheduler else device, dtype)
    chosen = build_model(model, given := shared.pairs(settings, "--set"))
    name = type(chosen).__name__
    if {per_day, threshold, price_threshold} != {None} and name in ("TickSV", "SkellamGAS"):
        raise DataError(
            f"{name} uses no price events: leave the threshold out, or add --model spd."
        )
    if grid is not None and name != "SkellamGAS":
        raise DataError("--grid is for --model skellam.")
    if draws is not None and not nuts:
        raise DataError("--draws is for --nuts.")
    if extend and name != "TickSV":
        raise DataError(f"--extend takes only TickSV's fits, not {name}'s: leave --model out.")
    if pooled and (extend or name != "TickSV"):
        cause = "--extend keeps the saved fits' population" if extend else f"{name} has none"
        raise DataError(f"--pooled learns a population, and {cause}: leave --pooled out.")
    if extend and (device or scheduler):
        flag = "--device" if device else "--scheduler"
        raise DataError(f"--extend runs here, on the saved fit's device: leave {flag} out.")
    picked = Options(**reading).symbol  # This checks them all.
    reading.pop("symbol", None)
    recipe = Recipe(
        model=chosen,
        symbol=picked,
        reading=reading,
        events=Events(per_day, threshold, price_threshold, grid),
        draws=(_DRAWS if draws is None else draws) if nuts else None,
        request=Request(every, level, not filtered, seed),
        device=device,
        dtype=dtype,
        report=report,
    )
    if extend:
        from jaxvol.cli.fitting import nightly

        nightly.extend(files, recipe, folder, tables, given, draws)
    else:
        run(files, recipe, folder, tables, scheduler, pooled=pooled)


def build_model(name: str, settings: Mapping[str, object]) -> "Model":
    """Return the model that `--model` and `--set` describe."""
    key = shared.model_key(name)
    if key not in MODELS:
        raise DataError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
    kind, defaults = MODELS[key]
    return shared.configured(getattr(jaxvol, kind), kind, defaults, settings)
