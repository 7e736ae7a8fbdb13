"""The report of one fit or posterior."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol._util.files import PathLike, atomic_path
from jaxvol.data.sessions import HOUR, MINUTE, Step, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.interactive import charts
from jaxvol.report.interactive.checks import Checks
from jaxvol.report.interactive.estimates import Estimates, Request
from jaxvol.report.interactive.meanings import meanings
from jaxvol.report.interactive.page import InteractivePage
from jaxvol.report.interactive.timeline import timeline, zoom_links
from jaxvol.report.page import Answer, Link
from jaxvol.report.summaries import add_data, describe, has_volatility

_MOMENTS, _JUMPS = 5, 10
# Intervals this near to a wilder one belong to the same moment.
_SAME_MOMENT = HOUR
_TO_THE_MINUTE, _TO_THE_SECOND = "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S"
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
    library: str | None = None,
) -> bytes:
    """Return the page. Data without a clock have no `estimates`, and get the rest of it."""
    model = type(result.model).__name__
    subject = f"Volatility of {name}" if name else f"Volatility by {model}"
    page = InteractivePage(f"A fit of {model}" if estimates is None else subject, library)
    size = f"{result.nobs:,} observations." if ticks is None else describe(ticks)
    zone = "" if estimates is None else f" Times are in {estimates.sessions.tz}."
    page.text(f"{size}{zone} {model}: {result.status}.")
    if estimates is not None:
        estimates = estimates.within_size()
    page.answers([*([] if estimates is None else _answers(estimates)), checks.answer()])
    for warning in checks.warnings:
        page.warning(warning)
    if estimates is not None:
        _add_volatility(page, estimates, ticks)
        _add_jumps(page, estimates)
    checks.add_to(page)
    if isinstance(result, TickSVResult):
        _add_noise(page, result)
    _add_parameters(page, result)
    add_data(page, ticks, getattr(result.data, "notes", ()))
    return page.render()


def _answers(estimates: Estimates) -> list[Answer]:
    sessions, by_session = estimates.sessions, estimates.session_volatility()
    last, level = by_session.dropna().iloc[-1], f"{100 * estimates.request.level:g}%"
    move = estimates.volatility / np.sqrt(sessions.per_year)
    answers = [
        Answer(
            "Volatility while open",
            f"{estimates.volatility:.1%} a year",
            f"That is a move of about {move:.2%} in a session. The last session with trading "
            f"had {last['volatility']:.1%}, with a {level} band of {last['lower']:.1%} to "
            f"{last['upper']:.1%}.",
        )
    ]
    if len(rows := _wildest(estimates.spot, 1)):
        peak = estimates.spot["volatility"].iloc[rows[0]]
        detail = (
            f"Volatility was {peak:.1%} a year, {peak / estimates.volatility:.1f} times the mean."
        )
        if len(by_session) > 1:
            wildest = by_session.iloc[by_session["volatility"].argmax()]
            detail += f" The wildest session was {wildest.name:%Y-%m-%d}, at {wildest.iloc[0]:.1%}."
        answers.append(Answer("The wildest moment", _moments(estimates, rows)[0], detail))
    if estimates.jumps is not None:
        answers.append(_jumps_answer(estimates.jumps["size"], estimates.daily["variance"].sum()))
    return answers


def _jumps_answer(sizes: pd.Series, variance: float) -> Answer:
    if not len(sizes):
        return Answer("Jumps", "None found", "No move stood out from the volatility around it.")
    squares, largest = float((sizes**2).sum()), sizes.abs().argmax()
    return Answer(
        "Jumps, kept out of the volatility",
        Link(f"{len(sizes):,} found", "#jumps"),
        f"They make {squares / (squares + variance):.1%} of the total variance. The largest was "
        f"{sizes.iloc[largest]:+.2%} at {sizes.index[largest]:{_TO_THE_MINUTE}}.",
    )


def _wildest(spot: pd.DataFrame, count: int) -> list[int]:
    """Return the rows of the highest volatility that ticks bear out, one for each moment."""
    rows: list[int] = []
    time = spot.index.as_unit("ns").asi8
    left = np.where(spot.get("informed", True), np.nan_to_num(spot["volatility"].to_numpy()), 0.0)
    while len(rows) < count and left.max() > 0:
        rows.append(int(left.argmax()))
        left[np.abs(time - time[rows[-1]]) <= _SAME_MOMENT] = 0.0
    return rows


def _moments(estimates: Estimates, rows: Sequence[int]) -> list[Link]:
    is_fine = step_nanoseconds(estimates.request.every) % MINUTE
    spelling = _TO_THE_SECOND if is_fine else _TO_THE_MINUTE
    return zoom_links(estimates.sessions, estimates.spot.index[rows], spelling)


def _add_volatility(page: InteractivePage, estimates: Estimates, ticks: Ticks | None) -> None:
    result, request = estimates.result, estimates.request
    page.heading("Volatility" if ticks is None else "Price and volatility")
    page.widget("timeline", timeline(estimates, ticks))
    band = result.model._band
    band = "both" if isinstance(result, Posterior) and band == "state" else band
    holds = _BAND_HOLDS["truth" if result._truth_for("truth") else band]
    causal = "" if request.smoothed else " They use no later tick, but the whole sessions do."
    page.hint(f"Intervals last {request.every}.{causal} The band holds {holds}.")
    page.charts(charts.daily_chart(estimates), charts.time_of_day_chart(estimates))

    page.heading("The wildest moments")
    rows = _wildest(estimates.spot, _MOMENTS)
    table = 100 * estimates.spot.iloc[rows][["volatility", "lower", "upper"]]
    page.table(table.round(1).rename(columns={"volatility": "% a year"}), _moments(estimates, rows))
    page.hint("Click a time to see it in the chart.")


def _add_jumps(page: InteractivePage, estimates: Estimates) -> None:
    if estimates.jumps is None or not len(sizes := estimates.jumps["size"]):
        return
    page.heading("The largest jumps", "jumps")
    largest = sizes.iloc[np.argsort(-sizes.abs().to_numpy())[:_JUMPS]]
    links = zoom_links(estimates.sessions, largest.index, _TO_THE_SECOND)
    page.table((100 * largest).round(3).to_frame("size, %"), links)


def _add_noise(page: InteractivePage, result: TickSVResult) -> None:
    page.heading("Noise")
    page.text(
        "Noise and stale prices bend the plain curve at short steps. The step in use should lie "
        "where the curve net of noise has gone flat."
    )
    page.charts(charts.signature_chart(result.signature(), result.model.step or 0))
    page.text("What the variance is measured by, and the weight of each:")
    page.table(result.measurements().round(3))
    page.hint(
        "Each follows the variance to the power of its loading. Its weight is its share of the "
        "precision, and its drift is how much the log of its bias changes from hour to hour."
    )


def _add_parameters(page: InteractivePage, result: Fit | Posterior) -> None:
    page.heading("Parameters")
    page.text(f"{result.model!r}, in {result.dtype} on {result.device}. {result.message}")
    table = result.to_frame()
    if any(lines := meanings(result)):
        table.insert(0, "what it means", lines)
    page.table(table)
