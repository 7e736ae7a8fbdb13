"""Spot volatility on chosen dates against all others."""

import pandas as pd

from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.forecast.daily_series import Dates, as_dates
from jaxvol.inference.results.result import Result


def event_study(spot: Result | pd.DataFrame | pd.Series, dates: Dates) -> pd.DataFrame:
    """Average spot volatility by time of day, on the given dates and on all other days.

    This is figure 7 of Li, Nolte, Nolte and Yu (2025); `.plot(y=["event", "other"])` draws it.

    Args:
        spot: What `spot_volatility` or `local_volatility` gives, or a fit, for five minutes.
        dates: The events' calendar dates, in the zone of `spot`.

    Returns:
        For each time of day: the means `event` and `other`, their `difference` and its
        `std_error` across days, and the counts `event_days` and `other_days`.
    """
    if hasattr(spot, "spot_volatility"):
        spot = spot.spot_volatility()
    if isinstance(spot, pd.DataFrame):
        spot = spot.get("volatility")
    if not isinstance(spot, pd.Series) or not isinstance(spot.index, pd.DatetimeIndex):
        raise DataError("Pass a fit, or the volatility that its spot_volatility gives.")
    wanted = pd.DatetimeIndex(as_dates(dates)).unique()
    days = spot.index.tz_localize(None).normalize()
    chosen = days.isin(wanted)
    if chosen.all() or not chosen.any():
        raise DataError(
            f"{'All' if chosen.any() else 'None'} of the days with data are among the dates: "
            "give dates that divide them."
        )
    if len(absent := wanted[(wanted > days.min()) & (wanted < days.max())].difference(days)):
        first = f"{absent[0]:%Y-%m-%d}"
        warn(f"Event dates without data: {len(absent)}, the first being {first}.", DataWarning)
    event, other = (part.groupby(part.index.time) for part in (spot[chosen], spot[~chosen]))
    columns = {
        "event": event.mean(),
        "other": other.mean(),
        "difference": event.mean() - other.mean(),
        "std_error": (event.sem() ** 2 + other.sem() ** 2) ** 0.5,
        "event_days": event.count(),
        "other_days": other.count(),
    }
    return pd.DataFrame(columns).rename_axis("time")
