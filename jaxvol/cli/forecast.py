"""`jaxvol forecast`: daily variance forecasts, with a backtest."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated, NamedTuple, cast

from typer import Option

import jaxvol
from jaxvol.cli.common import options as shared
from jaxvol.cli.common.adjustments import Adjust, read_adjustments
from jaxvol.cli.common.folder import REPORT, SAVED_FIT, Job, OutFolder
from jaxvol.cli.common.terminal import as_flags, collected_warnings, sum_up
from jaxvol.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.cli.forecasting.backtests import DailyModel
    from jaxvol.data.ticks import ReadOptions
    from jaxvol.realized.jumps.splits import Adjustments
    from jaxvol.report.pages.forecast.outlook import ForecastingFit

    Models = dict[str, DailyModel]

MODELS: dict[str, tuple[str, dict[str, bool | str]]] = {
    "Pooled-HAR": ("PooledHAR", {}),
    "HAR": ("HAR", {}),
    "HAR-log": ("HAR", {"log": True}),
    **{k: ("HAR", {"kind": k.lower()}) for k in ("HAR-J", "HAR-CJ", "HAR-SJ", "HARQ", "SHAR")},
    "HAR-CJN": ("HARCJN", {}),
    "GARCH": ("GARCH", {}),
}
# With fewer days there is no backtest, and no forecast beyond a day, unless one is asked for.
_ENOUGH_DAYS = 150
_MONTH = 22
_LONGEST_WINDOW = 1000
_MOST_LISTED = 30
_SOMETIMES = ("risk.csv", "backtest.csv", "scores.csv", "risk_backtest.csv")


class _Daily(NamedTuple):
    """Daily measures, and what was assumed in reading them.

    Attributes:
        from_prices: Whether they were computed here, and so are known to be of log returns.
    """

    measures: "pd.DataFrame"
    from_prices: bool
    notes: tuple[str, ...] = ()


def command(
    files: shared.Files,
    out: shared.Out = Path("out"),
    model: Annotated[
        str | None, Option(help=f"One of {', '.join(MODELS).lower()}. By default the first.")
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="An option of the model, such as lags=1,5,10.")
    ] = None,
    measure: Annotated[
        str | None, Option(help="The daily file's column of realized variance, if not rv.")
    ] = None,
    every: Annotated[str | None, Option(help="How ticks are sampled (5min).")] = None,
    horizon: Annotated[
        int | None,
        Option(min=1, max=252, help="Days ahead (22, or 1 with under 150 days of data)."),
    ] = None,
    compare: Annotated[
        list[str] | None, Option(help="Another model for the backtest. Repeatable.")
    ] = None,
    window: Annotated[
        int | None, Option(help="Days in the backtest's first fit: two thirds, up to 1,000.")
    ] = None,
    scheme: Annotated[
        str | None, Option(help="rolling (HAR's default), expanding, or frozen (the others').")
    ] = None,
    adjust: Adjust = None,
    units: Annotated[
        str | None,
        Option(help="decimal or percent: the returns behind a daily file. By default, by size."),
    ] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Forecast volatility and value at risk for one asset or many, from daily or intraday data.

    Writes risk.csv (row h runs to the h-th close from now), forecast.csv (row h is the mean daily
    variance of the next h days), params.csv, fit.jaxvol and report.html. From 150 days on it adds
    backtest.csv, scores.csv and, given returns, risk_backtest.csv.
    """
    from jaxvol._util import saving
    from jaxvol._util.arguments import check_choice
    from jaxvol.cli.forecasting import backtests, risks
    from jaxvol.forecast.pooled.panel import for_asset
    from jaxvol.reading.findings import first_of
    from jaxvol.report.layout.checks import checks_line
    from jaxvol.report.pages.forecast.outlook import Outlook
    from jaxvol.report.pages.forecast.page import forecast_report
    from jaxvol.report.pages.forecast.ranking import Ranking
    from jaxvol.report.tables import csv_bytes

    folder = OutFolder(out, Job.of("forecast", files, {"measure": measure, **reading}))
    if units is not None:
        check_choice("--units", units, risks.UNITS)
    models = _models(model, compare or [], shared.pairs(settings, "--set"))
    label, chosen = next(iter(models.items()))
    if measure is not None and not isinstance(chosen, jaxvol.HAR | jaxvol.PooledHAR):
        raise DataError(f"{label} does not read realized variance: leave out --measure.")
    with collected_warnings() as warnings:
        read = _read(files, reading, isinstance(chosen, jaxvol.PooledHAR), measure)
        prepared = partial(
            _daily, every=every, adjust=read_adjustments(adjust), measure=measure, reading=reading
        )
        if isinstance(read, Mapping):
            if adjust or compare or scheme:
                raise DataError("--adjust, --compare and --scheme are for one asset: add --symbol.")
            each = {name: for_asset(name, prepared, own) for name, own in read.items()}
            data: object = {name: own.measures for name, own in each.items()}
            from_prices = all(own.from_prices for own in each.values())
            notes = tuple(dict.fromkeys(note for own in each.values() for note in own.notes))
            name = None
        else:
            data, from_prices, notes = prepared(read)
            name = reading.get("symbol") or _symbol(read) or measure
        fit = _fit(chosen, data)
        pasts = fit._pasts
        unit, of_units = risks.unit_of(pasts, units, from_prices=from_prices)
        plenty = len(fit.data) >= _ENOUGH_DAYS
        horizon = horizon or (_MONTH if plenty else 1)
        tables = {"forecast.csv": _forecast(fit, horizon), "params.csv": fit.to_frame()}
        if (risk := risks.ahead(fit, horizon)) is not None:
            tables["risk.csv"] = risk
        if (asked := compare or window is not None or scheme is not None) or plenty:
            window = min(_LONGEST_WINDOW, 2 * len(fit.data) // 3) if window is None else window
            try:
                tables |= backtests.tables_of(models, fit, data, horizon, window, scheme)
            except DataError as error:
                if asked:
                    raise
                warn(f"There is no backtest. {error}", DataWarning)
    results = tables["backtest.csv"].reset_index() if "backtest.csv" in tables else None
    found = tables["forecast.csv"], risk, results is not None, tables.get("risk_backtest.csv")
    outlook = Outlook(label, fit, pasts, unit, *found)
    ranking = None if results is None or outlook.is_panel else Ranking.of(results)
    source = f"From {first_of([Path(file).name or file for file in files])}."
    notes = tuple(dict.fromkeys([*notes, *fit.data.notes]))
    remarks, doubts = list(map(as_flags, notes)), list(map(as_flags, warnings))
    contents = {file: csv_bytes(table) for file, table in tables.items()}
    contents[SAVED_FIT] = saving.to_bytes(fit)
    about = " ".join(filter(None, [outlook.about(), source, of_units, *outlook.caveats()]))
    contents[REPORT] = forecast_report(name, about, outlook, ranking, remarks, doubts)
    folder.write(contents, optional=_SOMETIMES, sign="forecast.csv")
    lines = [about, *notes, outlook.headline()]
    if ranking is not None and ranking.is_contest:
        lines.append(ranking.verdict())
    sum_up([*lines, checks_line(outlook.checks(warnings))], warnings, out / REPORT)


def _symbol(data: object) -> str | None:
    """Return the name that one asset's data give it, if any."""
    from jaxvol.forecast.daily_table import DailyTable

    if isinstance(data, jaxvol.Ticks):
        return data.symbol
    column = DailyTable(data).given.get("symbol")
    return None if column is None else str(column.iloc[0])


def _models(first: str | None, rivals: list[str], settings: Mapping[str, object]) -> "Models":
    """Build the models by name. `settings` are for the first, which is HAR if they are its own."""
    is_har = any(field.name in settings for field in fields(jaxvol.HAR))
    names = [first or ("har" if is_har else "pooled-har"), *rivals]
    labels = {shared.model_key(label): label for label in MODELS}
    if unknown := [name for name in names if shared.model_key(name) not in labels]:
        raise DataError(
            f"There is no model {unknown[0]!r}. Choose from {', '.join(MODELS).lower()}."
        )
    chosen = list(dict.fromkeys(labels[shared.model_key(name)] for name in names))
    if "horizon" in settings:
        raise DataError("Give the horizon as --horizon, not with --set.")
    models: Models = {}
    for label in chosen:
        kind, defaults = MODELS[label]
        own = settings if label == chosen[0] else {}
        models[label] = shared.configured(getattr(jaxvol.forecast, kind), label, defaults, own)
    return models


def _read(
    files: list[str], reading: "ReadOptions", takes_many: bool, measure: str | None
) -> object:
    """Return one asset's ticks or days, or a mapping of them."""
    from jaxvol.forecast.pooled.panel import split_by_asset
    from jaxvol.reading import given

    if not takes_many:
        return given.read(files, "days", reading)
    found = given.days_of_one_or_many(files, reading)
    return found if measure is not None else split_by_asset(found) or found


def _daily(
    data: object,
    every: str | None,
    adjust: "Adjustments",
    measure: str | None,
    reading: "ReadOptions",
) -> _Daily:
    from jaxvol.data.unfinished import whole_days
    from jaxvol.forecast.daily_table import DailyTable

    if isinstance(data, jaxvol.Ticks):
        measures = jaxvol.realized_measures(whole_days(data), every, adjust=adjust)
        daily = _Daily(measures, True, data.notes)
    elif every:
        raise DataError("This file has a row a day, so --every does not apply: leave it out.")
    else:
        table = DailyTable(data)
        measures = jaxvol.forecast.daily_measures(cast("pd.DataFrame", data), adjust=adjust)
        notes = tuple(table.attrs.get("notes", ()))
        has_prices = table.has("close") or table.has("rv") or bool(table.holding("close"))
        daily = _Daily(measures, table.is_from_prices and has_prices and measure is None, notes)
    if measure is None:
        return daily
    table, key = DailyTable(daily.measures), "_".join(measure.strip("<>").lower().split())
    if key in table.holding("close") and key != "rv":
        pick = "" if table.has("close") or "symbol" in reading else f" symbol={measure!r}"
        raise DataError(
            f"{measure} moves as prices do, not as variances. In place of --measure, pass"
            f"{pick} --model garch. If it is a variance after all, call the column rv."
        )
    if key not in daily.measures:
        choices = ", ".join(table.holding("rv")) or "none"
        raise DataError(f"There is no column {measure!r}. Of variances there are: {choices}.")
    return daily._replace(measures=daily.measures.assign(rv=daily.measures[key]))


def _no_variance(data: "pd.DataFrame") -> DataError:
    """Say what the table does serve, going by how its columns move."""
    from jaxvol.forecast.daily_table import DailyTable

    table, remedies = DailyTable(data), []
    variances = table.holding("rv")
    assets = table.holding("close") + table.holding("return")
    if table.has("return"):
        remedies.append("For closes or returns, pass --model garch.")
    elif len(assets) > len(variances):
        remedies.append(
            f"For one asset's closes or returns, pass symbol={assets[0]!r} --model garch."
        )
    if variances:
        remedies.append(f"If a column holds it, name that, as in --measure {quote(variances[0])}.")
    return DataError(
        "HAR needs each day's realized variance, or its high and low, and the columns are "
        f"{', '.join(data.columns[:_MOST_LISTED])}. {' '.join(remedies)}"
    )


def _fit(model: "DailyModel", data: object) -> "ForecastingFit":
    import pandas as pd

    from jaxvol.report.pages.forecast.outlook import ForecastingFit

    if isinstance(data, pd.DataFrame) and "rv" not in data:
        is_har = isinstance(model, jaxvol.HAR) and model.measure == "rv"
        is_unclear = "return" not in data and data.shape[1] > 1
        if is_har or (isinstance(model, jaxvol.PooledHAR) and is_unclear):
            raise _no_variance(data)
    fit = model.fit(cast("pd.DataFrame", data))
    if not isinstance(fit, ForecastingFit) or fit.status in ("failed", "too_few_events"):
        raise DataError(fit.message)
    return fit


def _forecast(fit: "ForecastingFit", horizon: int) -> "pd.DataFrame":
    import pandas as pd

    from jaxvol.forecast.harcjn.model import HARCJNFit

    if isinstance(fit, HARCJNFit):
        return fit.forecast(horizon, average=True)
    ahead = pd.RangeIndex(1, horizon + 1, name="horizon")
    each = [fit.forecast(days) for days in ahead]
    if isinstance(each[0], pd.Series):
        return pd.DataFrame(each, ahead).unstack().to_frame("variance")
    return pd.DataFrame({"variance": each}, ahead)
