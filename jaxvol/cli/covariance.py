"""`jaxvol covariance`: how many assets move together."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from jaxvol.cli.common import options as shared
from jaxvol.cli.common.folder import REPORT, SAVED_FIT, Job, OutFolder
from jaxvol.cli.common.terminal import as_flags, collected_warnings, sum_up
from jaxvol.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.data.sessions import Sessions
    from jaxvol.data.ticks import PanelOptions, ReadOptions, Ticks
    from jaxvol.models.tick_cov.results import TickCovFit
    from jaxvol.report.pages.covariance import Portfolio

_MODEL = "tickcov"
_SOMETIMES = ("correlation.csv", "beta.csv", "portfolio.csv", "forecast.csv", SAVED_FIT)


class _Findings(NamedTuple):
    """The tables by file name, sentences on how they were made, and the hours in common."""

    tables: "dict[str, pd.DataFrame]"
    notes: list[str]
    sessions: "Sessions"


def command(
    files: shared.Files,
    out: shared.Out = Path("out"),
    method: Annotated[
        str, Option(help="tickcov, or a model-free method such as kernel or subsampled.")
    ] = _MODEL,
    every: Annotated[
        str | None,
        Option(
            help="The interval of tickcov's tables (30min), or a model-free grid's step (5min)."
        ),
    ] = None,
    level: Annotated[float | None, Option(help="The probability of tickcov's bands (0.9).")] = None,
    weights: Annotated[str | None, Option(help="A portfolio, such as A=0.6,B=0.4.")] = None,
    market: Annotated[str | None, Option(help="Also write the betas on this asset.")] = None,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
    symbol: Annotated[
        str | None, Option(help="The assets to keep, such as A,B,C.", rich_help_panel="Reading")
    ] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Estimate how two or more assets move together, from ticks or bars.

    Writes covariance.csv (a matrix a session), mean_correlation.csv and report.html. TickCov adds
    correlation.csv, forecast.csv and the saved fit. --weights adds portfolio.csv, and --market
    beta.csv.
    """
    from jaxvol._util import saving
    from jaxvol._util.arguments import check_choice, check_probability
    from jaxvol.data.sessions import step_nanoseconds
    from jaxvol.reading.read import read_panel
    from jaxvol.realized.covariance.matrices import position_of, weight_vector
    from jaxvol.realized.covariance.table import METHODS
    from jaxvol.report.layout.checks import Check, checks_line
    from jaxvol.report.pages.covariance import Comovement, covariance_report
    from jaxvol.report.tables import csv_bytes

    folder = OutFolder(out, Job.of("covariance", files, {"symbol": symbol, **reading}))
    check_choice("--method", method := method.lower(), [_MODEL, *METHODS])
    for flag, value in {"--level": level, "--device": device, "--dtype": dtype}.items():
        if value is not None and method != _MODEL:
            raise DataError(f"{flag} belongs to --method {_MODEL}, not {method}: leave it out.")
    check_probability("--level", level := 0.9 if level is None else level)
    if every is not None:
        step_nanoseconds(every)
    portfolio = None if weights is None else _read_weights(weights)
    assets = reading.pop("symbol", symbol and symbol.split(","))
    of_each: PanelOptions = reading
    with collected_warnings() as warnings:
        panel, fit = read_panel(files, symbol=assets, **of_each), None
        if len(panel) < 2:
            raise DataError(
                f"The files hold only {next(iter(panel))!r}, and a covariance needs two assets: "
                "give a file for each, or one with a column of symbols."
            )
        if portfolio is not None:
            weight_vector(portfolio, list(panel))
        if market is not None:
            position_of(market, list(panel))
        if method == _MODEL:
            from jaxvol.models.tick_cov import TickCov

            fit = TickCov().fit(panel, device=device, dtype=dtype)
            tables, notes, sessions = _of_fit(fit, every or "30min", level, portfolio, market)
        else:
            tables, notes, sessions = _without_model(panel, method, every, portfolio, market)
        held = None if portfolio is None else _held(portfolio, panel, tables, sessions)
    search = None if fit is None else Check("Search", fit.converged, fit.message)
    mean = tables["mean_correlation.csv"]["correlation"]
    found = Comovement(tables["covariance.csv"], mean, sessions, held, search)
    assumed, doubts = list(map(as_flags, _assumed(panel))), list(map(as_flags, warnings))
    contents = {file: csv_bytes(table) for file, table in tables.items()}
    contents[REPORT] = covariance_report(found, notes, assumed, doubts)
    if fit is not None:
        contents[SAVED_FIT] = saving.to_bytes(fit)
    folder.write(contents, optional=_SOMETIMES, sign="covariance.csv")
    sum_up([*notes, found.headline(), checks_line(found.checks(warnings))], warnings, out / REPORT)


def _held(
    weights: Mapping[str, float],
    panel: "Mapping[str, Ticks]",
    tables: "Mapping[str, pd.DataFrame]",
    sessions: "Sessions",
) -> "Portfolio":
    """Sum a portfolio up. Its returns run between the closes of the hours in common."""
    import pandas as pd

    from jaxvol.errors import held_warnings
    from jaxvol.forecast.pooled.panel import for_asset
    from jaxvol.realized.covariance.panel import Panel
    from jaxvol.realized.table import realized_measures
    from jaxvol.report.pages.covariance import Portfolio

    with held_warnings():  # The estimator gave them.
        common = Panel.of(panel)
    shares, cut = pd.Series(weights)[lambda x: x != 0], dict(zip(panel, common.ticks, strict=True))
    parts, returns = ["overnight", "open_to_close"], {}
    for name in shares.index:
        days = for_asset(name, realized_measures, cut[name], measures=parts)
        returns[name] = days.sum(axis=1, skipna=False)
    variance = _portfolio_variances(tables["covariance.csv"], weights).mean()
    if pd.isna(variance):
        raise DataError(
            "No session gives the portfolio a variance: check that its assets trade on the same "
            "days."
        )
    volatility = (variance * sessions.per_year) ** 0.5
    whole_days = pd.DataFrame(returns).dropna() @ shares
    return Portfolio(shares, tables["portfolio.csv"], volatility, whole_days)


def _assumed(panel: "Mapping[str, Ticks]") -> list[str]:
    """Return what was assumed in reading, naming the assets unless it holds for all."""
    from jaxvol.reading.findings import listing

    assets: dict[str, list[str]] = {}
    for name, ticks in panel.items():
        for note in ticks.notes:
            assets.setdefault(note, []).append(name)
    return [
        note if len(names) == len(panel) else f"{listing(names)}: {note}"
        for note, names in assets.items()
    ]


def _portfolio_variances(covariance: "pd.DataFrame", weights: Mapping[str, float]) -> "pd.Series":
    """Return each session's variance, or NaN where a model-free matrix makes it negative."""
    import pandas as pd

    from jaxvol.realized.covariance.matrices import as_matrices, weight_vector

    vector = weight_vector(weights, list(covariance.columns))
    (held,) = vector.nonzero()
    variances = pd.Series(
        as_matrices(covariance)[:, held][:, :, held] @ vector[held] @ vector[held]
    )
    return variances.where(variances >= 0)


def _read_weights(text: str) -> dict[str, float]:
    """Read NAME=WEIGHT pairs. A name may itself hold "=" or "-", as tickers do."""
    weights = {}
    for part in text.split(","):
        name, _, value = (each.strip() for each in part.rpartition("="))
        try:
            weight = float(value)
        except ValueError:
            name = ""
        if not name or name in weights:
            raise DataError(f"--weights takes each asset once, as in A=0.6,B=0.4, not {part!r}.")
        weights[name] = weight
    return weights


def _of_fit(
    fit: "TickCovFit",
    every: str,
    level: float,
    weights: Mapping[str, float] | None,
    market: str | None,
) -> _Findings:
    pairs = fit.correlation(every, level)
    tables = {
        "covariance.csv": fit.integrated_covariance(),
        "correlation.csv": pairs,
        "mean_correlation.csv": pairs[["correlation"]].groupby("time").mean(),
        "forecast.csv": fit.forecast(),
    }
    if weights is not None:
        tables["portfolio.csv"] = fit.portfolio_volatility(weights, every, level)
    if market is not None:
        tables["beta.csv"] = fit.beta(market, every, level)
    return _Findings(tables, fit.summary().splitlines(), fit.sessions)


def _without_model(
    panel: "Mapping[str, Ticks]",
    method: str,
    every: str | None,
    weights: Mapping[str, float] | None,
    market: str | None,
) -> _Findings:
    import numpy as np
    import pandas as pd

    from jaxvol.errors import held_warnings
    from jaxvol.realized.covariance import matrices
    from jaxvol.realized.covariance.panel import Panel
    from jaxvol.realized.covariance.table import realized_covariance
    from jaxvol.report.summaries import session_years

    covariance = realized_covariance(panel, method, every=every)
    with held_warnings():  # The line above gave them.
        common = Panel.of(panel)
    sessions, daily = common.sessions, matrices.as_matrices(covariance)
    means = [matrices.mean_correlation(each) for each in matrices.to_correlations(daily)]
    if np.isnan(means).all():
        raise DataError(f"{method} gives no correlation: check that two assets' prices change.")
    tables = {
        "covariance.csv": covariance,
        "mean_correlation.csv": pd.DataFrame({"correlation": means}, sessions.index),
    }
    if weights is not None:
        years = session_years(sessions)
        volatility = np.sqrt(_portfolio_variances(covariance, weights).to_numpy() / years)
        tables["portfolio.csv"] = pd.DataFrame({"volatility": volatility}, sessions.index)
    if market is not None:
        tables["beta.csv"] = matrices.beta(covariance, market)
    note = (
        f"Realized covariance ({method}) of {len(panel)} assets in {len(sessions.dates)} sessions, "
        f"{sessions.dates[0]} to {sessions.dates[-1]}, on the hours in common, {common.hours}."
    )
    return _Findings(tables, [note], sessions)
