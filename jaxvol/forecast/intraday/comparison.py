"""Intraday models against each other, out of sample, on one asset's ticks."""

from collections.abc import Mapping
from datetime import date
from math import isqrt
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_flag
from jaxvol._util.progress import progress_bar
from jaxvol.data.sessions import Step
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import DataError, held_warnings
from jaxvol.forecast import confidence_set
from jaxvol.forecast.evaluation import LOSSES, diebold_mariano
from jaxvol.forecast.intraday.outcomes import Outcomes
from jaxvol.inference.model import Model
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.reading import given

EWMA = "EWMA"
# The model confidence set holds the best model with a chance of 90%.
_SET_SIZE = 0.1
_FEWEST_OUTCOMES = 20


def compare(
    models: Mapping[str, Model | pd.Series],
    ticks: given.Source[Ticks],
    every: Step = "5min",
    *,
    split: float | str | date = 0.5,
    sampling: Step | None = None,
    loss: str = "qlike",
    benchmark: str = EWMA,
    scaled: bool = False,
    **reading: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Fit models to the earlier sessions, and score their forecasts of each later interval.

    The outcome is the interval's realized variance, with jumps. An EWMA always takes part: it
    averages squared returns over their usual size at that time of day, with the best decay.

    Args:
        models: Intraday models by name. A Series stands for ready-made forecasts of each
            interval's variance, indexed by its start.
        ticks: One asset's prices, as a model's `fit` takes them with `reading`.
        every: The interval that is forecast, each from the prices up to its start.
        split: The share of the sessions to fit on, or the first date to score.
        sampling: The time between the outcome's prices: by default a minute, or a longer bar.
        loss: What the tests and the order go by: "qlike", "mse" or "mae".
        benchmark: The name that the others are tested against.
        scaled: Give each forecast the one factor that was best in the earlier sessions. That
            forgives a model whose variance leaves out noise or jumps that the outcome holds.

    Returns:
        A row a model, the best first. `qlike`, `mse` and `mae` are mean losses over `n` intervals,
        and `bias` is the mean of outcome over forecast. `dm` and `dm_p_value` are the two-sided
        Diebold-Mariano test, negative for a model that beats the benchmark. `in_set` tells which
        are in the 90% model confidence set, by their `mcs_p_value`. `status` is the fit's, and
        `message` holds its warnings. One that "failed" has no figures, and its message says why.
    """
    _check(models, benchmark)
    check_choice("loss", loss, LOSSES)
    check_flag("scaled", scaled)
    prices: object = given.read(ticks, "ticks", reading)
    if not isinstance(prices, Ticks):
        raise DataError(f"compare takes one asset's prices, not {type(prices).__name__}.")
    outcomes = Outcomes.of(prices, every, sampling, _fitted_days(prices, split))
    if (count := int(outcomes.is_scored.sum())) < _FEWEST_OUTCOMES:
        raise DataError(
            f"Only {count} intervals are left to score: give more days, or split earlier."
        )
    forecasts, notes = {}, {}
    with progress_bar(len(models) + 1, "comparing") as bar:
        for name, model in {**models, EWMA: outcomes.ewma()}.items():
            found, notes[name] = _attempt(model, prices, every, outcomes)
            if found is not None:
                forecasts[name] = (outcomes.scaled(found) if scaled else found)[outcomes.is_scored]
            bar.update()
    table = _scores(outcomes.variance[outcomes.is_scored], forecasts, loss, benchmark)
    table = table.reindex(list(notes)).join(pd.DataFrame(notes, ["status", "message"]).T)
    table = table.assign(n=table["n"].fillna(0).astype(int), in_set=table["in_set"].eq(True))
    return table.sort_values(loss, kind="stable").rename_axis("model")


def _check(models: object, benchmark: str) -> None:
    if not isinstance(models, Mapping) or not models:
        raise DataError("Give the models by name, as {'TickSV': jv.TickSV(), 'SPD': jv.SPD()}.")
    if EWMA in models:
        raise DataError(f"{EWMA!r} is the name of the average that always takes part: use another.")
    for name, model in models.items():
        if not isinstance(model, Model | pd.Series):
            raise DataError(f"{name!r} must be an intraday model such as jv.SPD(), not {model!r}.")
    check_choice("benchmark", benchmark, [*models, EWMA])


def _fitted_days(ticks: Ticks, split: float | str | date) -> int:
    dates = ticks.sessions.dates
    try:
        if isinstance(split, Real):
            count = int(len(dates) * float(split))
        else:
            count = int(np.searchsorted(dates, np.datetime64(pd.Timestamp(split).date())))
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"split takes a share such as 0.5, or a date, not {split!r}.") from None
    if not 0 < count < len(dates):
        raise DataError(
            f"split={split!r} leaves no session to fit or none to score, of the {len(dates)} from "
            f"{dates[0]} to {dates[-1]}: give more days, or another split."
        )
    return count


def _attempt(
    model: Model | pd.Series, ticks: Ticks, every: Step, outcomes: Outcomes
) -> tuple[np.ndarray | None, tuple[str, str]]:
    """Return a model's forecasts, or None, with its status and message."""
    try:
        with held_warnings() as warnings:
            if isinstance(model, pd.Series):
                status, series = "given", model
            else:
                fit = model.fit(ticks.select(end=str(ticks.sessions.dates[outcomes.fitted - 1])))
                if (status := fit.status) == "failed":
                    raise DataError(fit.message)
                later = fit.apply(ticks)
                options = {"jumps": True} if isinstance(later, TickSVResult) else {}
                series = later.rolling_forecast(every, **options)["variance"]
        found = outcomes.aligned(series)
    except DataError as error:
        return None, ("failed", str(error))
    except Exception as error:  # A fault in one model must not cost the others' work.
        return None, ("failed", f"{type(error).__name__}: {error}")
    return found, (status, " ".join(dict.fromkeys(map(str, warnings))))


def _scores(
    actual: np.ndarray, forecasts: dict[str, np.ndarray], loss: str, benchmark: str
) -> pd.DataFrame:
    losses = np.column_stack([LOSSES[loss](actual, each) for each in forecasts.values()])
    rows = {}
    for (name, own), p_value in zip(
        forecasts.items(), confidence_set.p_values(losses, 1), strict=True
    ):
        row = {"n": len(own), **{x: LOSSES[x](actual, own).mean() for x in ("qlike", "mse", "mae")}}
        # Losses cluster in time, so the test allows for as many lags as the set's blocks are long.
        base, lags = forecasts.get(benchmark, own), isqrt(len(own))
        test = diebold_mariano(actual, own, base, loss=loss, hac_lags=lags)
        row |= {"bias": np.mean(actual / own), "dm": test.statistic, "dm_p_value": test.p_value}
        rows[name] = row | {"mcs_p_value": p_value, "in_set": p_value >= _SET_SIZE}
    return pd.DataFrame.from_dict(rows, orient="index")
