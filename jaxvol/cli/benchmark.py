"""`jaxvol benchmark`: fit times on the devices at hand."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli import options as shared
from jaxvol.cli.fit import build_model
from jaxvol.cli.output import collected_warnings, say
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.inference.contract import D
    from jaxvol.inference.model import Model

_DISTINCT_ASSETS = 8


def command(
    models: Annotated[
        str, Option(help="The models to time.")
    ] = "acd,logacd,tacd,spd,spd1,cpd,skellam,ticksv",
    widths: Annotated[str, Option(help="The numbers of assets in a batch.")] = "1,8,64",
    days: Annotated[int, Option(min=1, help="Simulated sessions for each asset.")] = 10,
    device: Annotated[
        str | None, Option(help="One device; by default the CPU and any accelerator.")
    ] = None,
    dtype: shared.Dtype = None,
) -> None:
    """Time each model's fit by batch width, on simulated ticks.

    Cold includes compiling, or loading from the cache. Warm is a second run. Both leave out the
    step from ticks to the model's data. Up to eight distinct assets are repeated to fill a batch.
    """
    import jax

    from jaxvol.inference.devices import Placement
    from jaxvol.simulate import news_and_bounce

    if not all(width.strip().isdigit() and int(width) > 0 for width in widths.split(",")):
        raise DataError(f"--widths takes positive whole numbers, such as 1,8,64, not {widths!r}.")
    sizes = [int(width) for width in widths.split(",")]
    chosen = {name: build_model(name, {}) for name in models.split(",")}
    devices = [device] if device else sorted({"cpu", jax.default_backend()})
    for name in devices:
        found, precision = Placement.choose(name, dtype)
        say(f"{name}: {len(found)} x {found[0].device_kind}, {precision}, jax {jax.__version__}")
    markets = [
        news_and_bounce(days, seed=seed, trades_a_day=4000).ticks
        for seed in range(min(max(sizes), _DISTINCT_ASSETS))
    ]
    row = "{:<9}{:<7}{:>7}{:>10}{:>10}{:>15}{:>11}".format
    say(row("model", "device", "assets", "cold s", "warm s", "ms an asset", "converged"))
    for name, model in chosen.items():
        data = [model._prepare(ticks) for ticks in markets]
        for place in devices:
            for size in sizes:
                assets = {number: data[number % len(data)] for number in range(size)}
                (cold, _), (warm, good) = (_timed(model, assets, place, dtype) for _ in range(2))
                times = (f"{cold:.2f}", f"{warm:.3f}", f"{1000 * warm / size:.1f}")
                say(row(name, place, size, *times, f"{good}/{size}"))


def _timed(
    model: "Model[D]", assets: "Mapping[int, D]", device: str, dtype: str | None
) -> tuple[float, int]:
    # The table's last column reports what the warnings would.
    with collected_warnings():
        start = time.perf_counter()
        batch = model.fit_many(assets, device=device, dtype=dtype, progress=False)
        return time.perf_counter() - start, sum(fit.converged for fit in batch.values())
