"""The report of one fit or posterior."""

import numpy as np
import pandas as pd

from jaxvol._util.files import PathLike, atomic_path
from jaxvol.data.sessions import MINUTE, Sessions, Step, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.data.zones import split_clock
from jaxvol.errors import DataError
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.layout.checks import checks_card
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Page
from jaxvol.report.layout.timeline import timeline, zoom_links
from jaxvol.report.pages.fit import charts
from jaxvol.report.pages.fit.checks import Checks
from jaxvol.report.pages.fit.estimates import Estimates, Request
from jaxvol.report.pages.fit.meanings import meanings
from jaxvol.report.pages.fit.moments import Moments
from jaxvol.report.summaries import describe, has_volatility

_JUMPS = 10
_TO_THE_MINUTE, _TO_THE_SECOND = "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S"
_SAMPLERS = {"nuts": "NUTS", "hmc": "HMC", "importance": "importance sampling"}
_BAND_HOLDS = {
    "state": "uncertainty about the hidden state, at the estimated parameters",
    "parameters": "uncertainty about the parameters only, so it is narrower than the true error",
    "truth": "the whole error of the estimate, so it is a band for the true volatility",
    "both": "uncertainty about the hidden state and the parameters",
}


def write_report(
    result: Fit | Posterior, path: PathLike, every: Step, level: float, ticks: Ticks | None
) -> None:
    """Do the work of `Result.report`."""
    if not isinstance(ticks, Ticks | None):
        raise DataError(f"ticks must be Ticks, from read_ticks, not {type(ticks).__name__}.")
    if result.status == "failed":
        raise DataError(f"A failed fit gives no report. {result.message}")
    if ticks is None and isinstance(result.data, Ticks):
        ticks = result.data
    estimates = Estimates.of(result, Request(every, level)) if has_volatility(result) else None
    checks = Checks(result, None if estimates is None else estimates.spot, ())
    content = fit_report(None if ticks is None else ticks.symbol, result, estimates, checks, ticks)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def fit_report(
    name: str | None,
    result: Fit | Posterior,
    estimates: Estimates | None,
    checks: Checks,
    ticks: Ticks | None,
    root: str | None = None,
) -> bytes:
    """Return the page. Data without a clock have no `estimates`, and get the rest of it.

    `root` is that of `Page`.
    """
    model, warnings = type(result.model).__name__, checks.warnings
    size = f"{result.nobs:,} observations." if ticks is None else describe(ticks)
    if estimates is None:
        cards = [checks_card(checks.each)]
        page = Page(f"A fit of {model}", status_of(result), size, cards, warnings, root)
        checks.add_to(page)
    else:
        estimates = estimates.within_size()
        moments = Moments.of(estimates)
        title = f"Volatility of {name}" if name else f"Volatility by {model}"
        about = f"{size} Times are in {estimates.sessions.tz}. {status_of(result)}"
        cards = [*_cards(estimates, moments), checks_card(checks.each)]
        page = Page(title, headline(estimates), about, cards, warnings, root)
        _add_volatility(page, estimates, ticks)
        checks.add_to(page)
        _add_moments(page, estimates, moments)
        _add_jumps(page, estimates)
        _add_patterns(page, estimates)
    _add_parameters(page, result)
    notes = [*(() if ticks is None else ticks.notes), *getattr(result.data, "notes", ())]
    page.data(notes, None if ticks is None else ticks.cleaning)
    return page.render()


def status_of(result: Fit | Posterior) -> str:
    """Name the model, the sampler if one ran, and how the estimation ended."""
    sampled = f", sampled by {_SAMPLERS[result.method]}" if isinstance(result, Posterior) else ""
    return f"{type(result.model).__name__}{sampled}: {result.status}."


def headline(estimates: Estimates) -> str:
    """Say how volatile the asset was, and is."""
    last = estimates.session_volatility().dropna().iloc[-1]
    return (
        f"Volatility while open averages {estimates.volatility:.1%} a year. On "
        f"{last.name:%Y-%m-%d} it was {last['volatility']:.1%}, between {100 * last['lower']:.1f} "
        f"and {100 * last['upper']:.1f} ({100 * estimates.request.level:g}% band)."
    )


def _cards(estimates: Estimates, moments: Moments) -> list[Card]:
    by_session = estimates.session_volatility()["volatility"]
    move = estimates.volatility / np.sqrt(estimates.sessions.per_year)
    detail = f"That is a move of about {move:.2%} in a session."
    if len(by_session) > 1:
        detail += f" The wildest was {by_session.idxmax():%Y-%m-%d}, at {by_session.max():.1%}."
    cards = [Card("Volatility while open", f"{estimates.volatility:.1%} a year", detail)]
    if len(moments.table):
        peak = moments.table.iloc[0]
        detail = (
            f"Volatility was {peak['volatility']:.1%} a year, {peak['ratio']:.1f} times "
            f"{moments.yardstick}."
        )
        cards.append(Card("The wildest moment", _links(estimates, moments)[0], detail))
    if estimates.jumps is not None:
        cards.append(_jumps_card(estimates.jumps["size"], estimates.daily["variance"].sum()))
    return cards


def _jumps_card(sizes: pd.Series, variance: float) -> Card:
    if not len(sizes):
        return Card("Jumps", "None found", "No move stood out from the volatility around it.")
    squares, largest = float((sizes**2).sum()), sizes.abs().argmax()
    return Card(
        "Jumps, kept out of the volatility",
        Link(f"{len(sizes):,} found", "#jumps"),
        f"They make {squares / (squares + variance):.1%} of the total variance. The largest was "
        f"{sizes.iloc[largest]:+.2%} at {sizes.index[largest]:{_TO_THE_MINUTE}}.",
    )


def _links(estimates: Estimates, moments: Moments) -> list[Link]:
    is_fine = step_nanoseconds(estimates.request.every) % MINUTE
    spelling = _TO_THE_SECOND if is_fine else _TO_THE_MINUTE
    return zoom_links(estimates.sessions, moments.table.index, spelling)


def _add_volatility(page: Page, estimates: Estimates, ticks: Ticks | None) -> None:
    result, request = estimates.result, estimates.request
    page.heading("Volatility" if ticks is None else "Price and volatility")
    jumps = None if estimates.jumps is None else estimates.jumps["size"]
    changes = result.change_points()["probability"] if hasattr(result, "change_points") else None
    known = estimates.sessions, estimates.session_volatility(), ticks, jumps
    page.widget("timeline", timeline(*known, estimates.spot, request.level, changes))
    band = result.model._band
    band = "both" if isinstance(result, Posterior) and band == "state" else band
    holds = _BAND_HOLDS["truth" if result._truth_for("truth") else band]
    causal = "" if request.smoothed else " They use no later tick, but the whole sessions do."
    page.hint(f"Intervals last {request.every}.{causal} The band holds {holds}.")


def _add_moments(page: Page, estimates: Estimates, moments: Moments) -> None:
    page.heading("The wildest moments")
    table = (100 * moments.table[["volatility", "lower", "upper", "usual"]]).round(1)
    table.insert(0, "times the usual", moments.table["ratio"].round(1))
    page.table(table.rename(columns={"volatility": "% a year"}), _links(estimates, moments))
    page.hint(f"They are ranked against {moments.yardstick}. Click a time to see it in the chart.")


def _add_jumps(page: Page, estimates: Estimates) -> None:
    if estimates.jumps is None or not len(sizes := estimates.jumps["size"]):
        return
    page.heading("The largest jumps", "jumps")
    largest = sizes.iloc[np.argsort(-sizes.abs().to_numpy())[:_JUMPS]]
    links = zoom_links(estimates.sessions, largest.index, _TO_THE_SECOND)
    page.table((100 * largest).round(3).to_frame("size, %"), links)


def _add_patterns(page: Page, estimates: Estimates) -> None:
    result, by_time = estimates.result, charts.time_of_day_chart(estimates)
    if isinstance(result, TickSVResult):
        page.heading("Time of day, and noise")
        page.charts(by_time, charts.noise_chart(result.signature(), result.model.step or 0))
        page.hint(
            "Noise and stale prices bend the plain curve at short steps. The step in use should "
            "lie where the curve net of noise has gone flat."
        )
    else:
        page.heading("Time of day")
        page.charts(by_time)
    if note := _moving_hours(estimates.sessions):
        page.hint(note)


def _moving_hours(sessions: Sessions) -> str:
    """Say if the hours are fixed on other clocks than those that times are reported in."""
    if (zone := split_clock(sessions.clock or sessions.tz)[0]) == sessions.tz:
        return ""
    return (
        f"Times of day are as on {sessions.usual_day().dates[0]}. The hours follow the clocks of "
        f"{zone}, so they move in {sessions.tz} when either changes."
    )


def _add_parameters(page: Page, result: Fit | Posterior) -> None:
    page.heading("Parameters")
    page.hint(f"`{result.model!r}`, in {result.dtype} on {result.device}. {result.message}")
    table = result.to_frame()
    if any(lines := meanings(result)):
        table.insert(0, "what it means", lines)
    page.table(table)
