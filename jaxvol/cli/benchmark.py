"""`jaxvol benchmark`: the whole job's time on each device, and where an accelerator wins."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli.common import options as shared
from jaxvol.cli.common.terminal import collected_warnings, say
from jaxvol.cli.fit import build_model
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.data.ticks import Ticks
    from jaxvol.inference.contract import D
    from jaxvol.inference.devices import Placement
    from jaxvol.inference.model import Model

_DISTINCT_ASSETS, _TRADES_A_DAY = 8, 4000


def command(
    models: Annotated[
        str,
        Option(help="The models to time, such as acd,ticksv. By default all.", show_default=False),
    ] = "acd,logacd,tacd,spd,spd1,cpd,skellam,ticksv",
    widths: Annotated[str, Option(help="The numbers of assets in a batch.")] = "1,8,64",
    days: Annotated[int, Option(min=1, help="Simulated sessions for each asset.")] = 10,
    device: Annotated[
        str | None, Option(help="One device; by default the CPU and any accelerator.")
    ] = None,
    dtype: shared.Dtype = None,
    check: Annotated[
        bool, Option("--check", help="Compare the accelerator's results with the CPU's instead.")
    ] = False,
) -> None:
    """Time each model's whole job, from simulated ticks to spot and daily bands, by batch width.

    Cold includes compiling, or loading from the cache. Warm is a second run. Up to eight distinct
    assets are repeated to fill a batch. Where both the CPU and an accelerator are timed, the size
    from which the accelerator wins is remembered, and jobs that large then go to it by default.

    With --check, the widest batch runs on both, stage by stage, and nothing is remembered.
    """
    import jax

    from jaxvol.inference.devices import Placement, accelerators
    from jaxvol.inference.startup import gpu_failure

    if not all(width.strip().isdecimal() and int(width) > 0 for width in widths.split(",")):
        raise DataError(f"--widths takes positive whole numbers, such as 1,8,64, not {widths!r}.")
    sizes = [int(width) for width in widths.split(",")]
    chosen = {name: build_model(name, {}) for name in models.split(",")}
    places = [Placement.choose(device, dtype)]
    if device is None and accelerators() not in (None, places[0].devices):
        places.append(Placement.choose(accelerators(), dtype))
    for place in places:
        kind = f"{len(place.devices)} x {place.devices[0].device_kind}"
        say(f"{device or place.devices[0].platform}: {kind}, {place.dtype}, jax {jax.__version__}")
    if device is None and (cause := gpu_failure()):
        say(f"The GPU failed to start: {cause}.", prefix="warning")
    markets = _markets(min(max(sizes), _DISTINCT_ASSETS), days)
    if check:
        from jaxvol.cli import agreement

        if device is None and len(places) == 1:
            raise DataError("There is no accelerator to check. Name a device with --device.")
        panel = {number: markets[number % len(markets)] for number in range(max(sizes))}
        agreement.check(chosen, panel, places[-1])
        return
    row = "{:<9}{:<7}{:>7}{:>10}{:>10}{:>15}{:>11}".format
    say(row("model", "device", "assets", "cold s", "warm s", "ms an asset", "converged"))
    # By kind of model, the sessions in each job that the accelerator lost, or won.
    wins: dict[str, dict[int, bool]] = {}
    for name, model in chosen.items():
        for size in sizes:
            runs = []
            for place in places:
                (cold, _), (warm, good) = (_timed(model, markets, size, place) for _ in range(2))
                times = (f"{cold:.2f}", f"{warm:.3f}", f"{1000 * warm / size:.1f}")
                say(row(name, device or place.devices[0].platform, size, *times, f"{good}/{size}"))
                runs.append((warm, good))
            (host_seconds, host_good), (seconds, good) = runs[0], runs[-1]
            known = wins.setdefault(type(model).__name__, {})
            is_win = seconds < host_seconds and good >= host_good
            known[size * days] = known.get(size * days, True) and is_win
    if len(places) > 1:
        _remember(wins, places[1])


def _markets(count: int, days: int) -> "list[Ticks]":
    """Simulate in plain hours, since an exchange's calendar needs a package that may be absent."""
    from jaxvol.data.calendars import weekday_sessions
    from jaxvol.simulate.designs import news_in

    return [news_in(weekday_sessions(days), seed, _TRADES_A_DAY).ticks for seed in range(count)]


def _timed(
    model: "Model[D]", markets: "Sequence[Ticks]", size: int, place: "Placement"
) -> tuple[float, int]:
    """Return the seconds that a batch takes, and how many of its fits converge."""
    # What is derived from ticks is kept with them, so each asset of each run gets its own.
    assets = {number: replace(markets[number % len(markets)]) for number in range(size)}
    # The table's last column reports what the warnings would.
    with collected_warnings():
        start = time.perf_counter()
        batch = model.fit_many(assets, device=place.devices, dtype=place.dtype, progress=False)
        if all(fit.status == "failed" for fit in batch.values()):
            say(f"Every fit failed: {batch[0].message}")
            return math.inf, 0
        batch.spot_volatility()
        batch.integrated_variance()
        return time.perf_counter() - start, sum(fit.converged for fit in batch.values())


def _remember(wins: Mapping[str, Mapping[int, bool]], accelerator: "Placement") -> None:
    from jaxvol.inference import crossover

    device = accelerator.devices[0]
    least = {model: crossover.first_win(own) for model, own in wins.items()}
    for model, sessions in least.items():
        if sessions is None:
            say(f"{model} stays on the CPU by default.")
        else:
            say(f"{model} goes to the {device.device_kind} by default from {sessions} sessions on.")
    try:
        say(f"This is kept in {crossover.remember(device, accelerator.dtype, least)}.")
    except OSError as error:
        raise DataError(f"The defaults are unchanged, as this cannot be kept: {error}") from None
