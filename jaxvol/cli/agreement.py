"""`jaxvol benchmark --check`: the whole job on an accelerator, against the same on the CPU.

It needs none of blackjax, ArviZ, plotly and exchange_calendars, which GPU images often lack.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.cli.common.terminal import collected_warnings, say
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.devices import Placement
from jaxvol.inference.model import Model
from jaxvol.inference.results.population import FEWEST_ASSETS
from jaxvol.models.tick_sv import TickSV

# The largest relative difference from the CPU's results in float64, by the accelerator's precision.
# Two samplers' chains part ways at a rounding error, so their bands agree only within their noise.
_TOLERANCE, _SAMPLED_TOLERANCE = {"float64": 1e-3, "float32": 0.02}, 0.1
_CHAINS, _DRAWS = 4, 100


def check(models: Mapping[str, Model], panel: Mapping[int, Ticks], accelerator: Placement) -> None:
    """Print each stage's times and largest difference. Raise an error if any is too large."""
    row = "{:<9}{:<17}{:>9}{:>9}{:>10}{:>10}{:>12}".format
    kind, apart = accelerator.devices[0].platform, []
    say(row("model", "stage", "cpu cold", "cpu warm", f"{kind} cold", f"{kind} warm", "difference"))
    for name, model in models.items():
        places = Placement.choose(dtype="float64"), accelerator
        runs = [_timed(model, panel, place) for place in places for _ in range(2)]
        for stage in runs[0]:
            seconds, (expected, *_, found) = zip(*(run[stage] for run in runs), strict=True)
            difference = _difference(found, expected)
            limit = (
                _SAMPLED_TOLERANCE if stage == "posterior" else _TOLERANCE[accelerator.dtype.name]
            )
            say(row(name, stage, *(f"{each:.1f} s" for each in seconds), f"{difference:.1e}"))
            if not difference <= limit:
                apart.append(f"{name}'s {stage} by {difference:.1e}, where {limit:g} is allowed")
    if apart:
        raise DataError(f"The devices differ: {'; '.join(apart)}.")
    say("The devices agree.")


def _difference(found: pd.DataFrame, expected: pd.DataFrame) -> float:
    """Return the largest relative difference, which is NaN if only one of them has a value."""
    if not found.index.equals(expected.index):
        return np.nan
    return float(np.max(np.abs(found.to_numpy() / expected.to_numpy() - 1)))


def _timed(
    model: Model, panel: Mapping[int, Ticks], place: Placement
) -> dict[str, tuple[float, pd.DataFrame]]:
    # What is derived from ticks is kept with them, so each run gets its own.
    fresh, found = {name: replace(ticks) for name, ticks in panel.items()}, {}
    with collected_warnings():
        start = time.perf_counter()
        for stage, table in _stages(model, fresh, place):
            found[stage], start = (time.perf_counter() - start, table), time.perf_counter()
    return found


def _stages(
    model: Model, panel: Mapping[int, Ticks], place: Placement
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Do the job, and yield the name and the table of each stage as it ends."""
    device, dtype, is_default = place.devices, place.dtype, isinstance(model, TickSV)
    pooled = is_default and len(panel) >= FEWEST_ASSETS
    batch = model.fit_many(panel, pooled=pooled, device=device, dtype=dtype, progress=False)
    yield "pooled fit" if pooled else "fit", batch.to_frame()[["log_likelihood"]]
    yield "spot bands", batch.spot_volatility()
    yield "daily bands", batch.integrated_variance()
    if is_default:
        yield "filtered bands", batch.spot_volatility(smoothed=False)
        yield "forecasts", batch.rolling_forecast()
        posterior = model.sample(
            panel[0], chains=_CHAINS, draws=_DRAWS, progress=False, device=device, dtype=dtype
        )
        yield "posterior", posterior.integrated_variance()
