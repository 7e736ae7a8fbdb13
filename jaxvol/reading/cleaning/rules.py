"""The cleaning rules of Barndorff-Nielsen, Hansen, Lunde and Shephard (2009), on sorted rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxvol.data.sessions import MINUTE, SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.reading.cleaning.ordering import keep, merge_ties
from jaxvol.reading.cleaning.outliers import find_outliers, only_spikes
from jaxvol.reading.cleaning.wicks import mend_sample
from jaxvol.reading.columns.raw_rows import HUGE, Rows
from jaxvol.reading.findings import NOTABLE_SHARE, Findings, counted, listing, one_line
from jaxvol.reading.options import SWITCHES, Options
from jaxvol.reading.thinning import thinned

WIDE = 50  # times the span's median spread
_WIDE_MOVES = 2  # so that half the spread is a typical move
# How far an outlier lies from its neighbours. Between closes there is time for larger real moves.
DEVIATIONS, DEVIATIONS_OF_CLOSES = 10.0, 30.0
_FEW_ROWS = 5  # may be a large share of a small file, and still be no news
_VARIANCE_STEP = "5min"
_VARIANCE_CHANGE = 1.5  # the factor by which a rule may change a day's variance without a warning
# Rules that may drop most rows without a warning.
_ROUTINE = ("repeated", "not_a_trade", "outside_session", "stray_weekend", "venue", "tied")
_TIE_RULES = {
    "median": "Rows with one stamp were merged at their median price, with sizes summed.",
    "last": "Of rows with one stamp the last was kept, with trade sizes summed.",
    "bars": "Of bars with one stamp the last was kept.",
}
_REMEDIES = {
    "missing": "They have no usable time or price. If a column is the wrong one, change columns=.",
    "nonpositive": "Prices must be above zero: levels, not returns or changes.",
    "not_a_trade": "Pass source='mid' to use the quotes.",
    "empty_book": "Check the columns of bids and asks.",
}


@dataclass
class Cleaner:
    """The rows of one asset, from which rules drop some and count them.

    Attributes:
        step: The step of the grid that the times lie on, or 0.
        bar: The length of the bar that ends at each time, or 0 if a row is a point in time.
        keeps_stamps: Whether the rows are bars only because they fill a grid, and are not moved.
    """

    rows: Rows
    kind: str
    options: Options
    findings: Findings
    step: int = 0
    bar: int = 0
    keeps_stamps: bool = False

    def __len__(self) -> int:
        return len(self.rows["time"])

    def drop(self, rule: str, bad: np.ndarray, advice: str = "") -> None:
        """Drop the flagged rows, unless the rule is off. Losing many is never quiet."""
        if rule in SWITCHES and not self.options.applies(rule):
            return
        count = int(np.count_nonzero(bad))
        self.findings.dropped[rule] += count
        advice = advice or _REMEDIES.get(rule) or self.options.switch(rule)
        if count == len(bad):
            raise self.findings.error(
                f"no row is left: the rule {rule!r} drops {count:,}. {advice}"
            )
        if (
            count > min(max(NOTABLE_SHARE * len(bad), _FEW_ROWS), len(bad) / 2)
            and rule not in _ROUTINE
        ):
            self.findings.doubt(
                f"The rule {rule!r} dropped {count:,} of {len(bad):,} rows. {advice}"
            )
        if count:
            keep(self.rows, ~bad)

    def _drop_by_price(self, rule: str, bad: np.ndarray, sessions: Sessions) -> None:
        """Drop rows whose price is in doubt, and warn if that changes a day's variance much."""
        if not self.options.applies(rule) or not bad.any():
            self.drop(rule, bad)
            return
        before = self._variances(sessions)
        self.drop(rule, bad)
        after = self._variances(sessions)
        low, high = np.minimum(before, after), np.maximum(before, after)
        if len(days := np.flatnonzero(high > _VARIANCE_CHANGE * low)):
            worst = days[np.argmin(low[days] / high[days])]
            self.findings.doubt(
                f"The rule {rule!r} dropped {counted(int(bad.sum()), 'row')} and so changed the "
                f"five-minute variance of {len(days)} of {len(before)} days, on "
                f"{sessions.dates[worst]} from {before[worst]:.2g} to {after[worst]:.2g}. "
                f"{self.options.switch(rule)}"
            )

    def _variances(self, sessions: Sessions) -> np.ndarray:
        """Return each day's realized variance."""
        offsets, (span, *limits) = self.offsets(sessions), sessions.grid(_VARIANCE_STEP)
        held = offsets[span + 1] > offsets[span]
        span = span[held]
        times = sessions.open[span] + (np.array(limits)[:, held] * SECOND).astype(np.int64)
        rows = np.searchsorted(self.rows["time"], times, side="right") - 1
        start, end = np.log(self.rows["price"][np.clip(rows, offsets[span], offsets[span + 1] - 1)])
        return np.bincount(sessions.day[span], np.square(end - start), len(sessions.dates))

    def outside(self, sessions: Sessions) -> np.ndarray:
        """Flag rows outside every span. Both the open and the close are inside."""
        time, closes = self.rows["time"], sessions.close
        starts, stops = self.offsets(sessions)[:-1], np.searchsorted(time, closes, side="right")
        outside = np.ones(len(time), dtype=bool)
        for start, stop in zip(starts, stops, strict=True):
            outside[start:stop] = False
        if not self.keeps_stamps:  # a last bar that the close cuts short ends at the close
            last = np.minimum(stops, len(time) - 1)
            cut = outside[last] & (time[last] > closes) & (time[last] - self.bar < closes)
            time[last[cut]], outside[last[cut]] = closes[cut], False
        return outside

    def drop_flagged(self, *rules: str) -> None:
        """Apply the rules that the file's own codes decide."""
        for rule in rules:
            if rule in self.rows:
                self.drop(rule, self.rows.pop(rule))

    def drop_bad_prices(self) -> None:
        """Drop trades and bars without a positive price."""
        if self.kind != "quotes":
            # Brokers' feeds of currencies have quotes, and 0 or nothing for the last trade.
            rows, advice = self.rows, _REMEDIES["not_a_trade"] if "bid" in self.rows else ""
            for name in (name for name in ("price", "open", "high", "low") if name in rows):
                self.drop("missing", ~((rows[name] < HUGE) & (rows[name] > -HUGE)), advice)
                self.drop("nonpositive", rows[name] <= 0, advice)

    def keep_venue(self, full_book: bool) -> None:
        """Keep the venues asked for. Quotes of different venues' books are not mixed unasked."""
        wanted, venues = self.options.venue, self.rows.pop("venue", None)
        if not isinstance(venues, pd.Categorical):
            if wanted not in (None, "all", "auto"):
                raise self.findings.error(
                    f"venue={wanted!r} needs a column of venues: name it with "
                    "columns={'venue': NAME}."
                )
            return
        if wanted is None:
            own_books = self.kind == "quotes" and (full_book or not self._one_sided())
            wanted = "auto" if own_books or self.kind == "bars" else "all"
        if wanted == "all":
            return
        counts = venues.value_counts().sort_values(ascending=False, kind="stable")
        present = list(counts.index[counts > 0])
        if wanted == "auto":
            wanted = present[0]
            if len(present) > 1:
                self.findings.note(
                    f"Only the busiest venue, {listing([wanted])}, was kept. venue= takes any of "
                    f"{listing(present)}, or 'all'."
                )
        names = [str(v) for v in (wanted if isinstance(wanted, list | tuple | set) else [wanted])]
        advice = f"Choose among {listing(present, 25)}, as in venue={one_line(present[0], 40)!r}."
        if absent := [name for name in names if name not in present]:
            raise self.findings.error(
                f"venue {listing(absent)} has no rows in the sessions. {advice}"
            )
        self.drop("venue", ~venues.isin(names), advice)

    def _one_sided(self) -> bool:
        return bool(np.mean((self.rows["bid"] > 0) != (self.rows["ask"] > 0)) > 0.5)

    def offsets(self, sessions: Sessions) -> np.ndarray:
        """Return where each span's rows begin. A bar that ends at an open precedes it."""
        starts = sessions.open + 1 if self.bar else sessions.open
        return np.append(np.searchsorted(self.rows["time"], starts), len(self))

    def clean_quotes(self, sessions: Sessions, full_book: bool) -> None:
        """Carry unchanged sides forward, drop unusable quotes and set the mid-quote."""
        rows = self.rows
        if not full_book:
            zero_is_unchanged, offsets = self._one_sided(), self.offsets(sessions)
            for side in ("bid", "ask"):
                unchanged = ~(rows[side] > 0) if zero_is_unchanged else np.isnan(rows[side])
                if unchanged.any():
                    self.findings.note("A quote that gives one side keeps the other from before.")
                    unchanged[offsets[offsets < len(self)]] = False
                    last = np.maximum.accumulate(np.where(unchanged, 0, np.arange(len(self))))
                    rows |= {name: rows[name][last] for name in rows if name.startswith(side)}
        self.drop("empty_book", ~(_is_price(rows["bid"]) & _is_price(rows["ask"])))
        swapped = "If bid and ask are swapped, name them with columns=."
        self.drop(
            "crossed", rows["bid"] > rows["ask"], f"{self.options.switch('crossed')} {swapped}"
        )
        self._set_mid()
        wide = np.zeros(len(self), dtype=bool)
        for span in self._spans(sessions):
            wide[span] = _is_wide(*(rows[name][span] for name in ("time", "bid", "ask")))
        self._drop_by_price("wide", wide, sessions)

    def _set_mid(self) -> None:
        self.rows["price"] = self.rows["bid"] + self.rows["ask"]
        self.rows["price"] /= 2

    def _spans(self, sessions: Sessions) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.offsets(sessions))]

    def merge_ties(self) -> None:
        """Merge rows that share a stamp, and note how."""
        rule = self.options.ties or ("median" if self.kind == "trades" else "last")
        if self.kind == "bars":
            if rule == "median":
                raise self.findings.error("ties='median' has no meaning for bars: leave it out.")
            rule = "bars"
            self.drop("tied", np.append(np.diff(self.rows["time"]) == 0, False))
        else:
            self.findings.dropped["tied"] += merge_ties(self.rows, rule == "median")
            if rule == "median" and self.kind == "quotes":
                self._set_mid()
        if self.findings.dropped["tied"]:
            self.findings.note(_TIE_RULES[rule])

    def check_against_quotes(self, sessions: Sessions, quotes: Ticks | None) -> None:
        """Drop trades more than a spread outside both the prevailing quote and the next one.

        The next one acquits a trade that is merely first to show a jump.
        """
        book = self.rows if quotes is None else quotes.extra
        if not {"bid", "ask"} <= book.keys():
            return
        outside, checked = np.zeros(len(self), dtype=bool), 0
        for span, opens in zip(self._spans(sessions), sessions.open, strict=True):
            at, known = np.arange(span.start, span.stop), np.ones(span.stop - span.start, bool)
            if quotes is not None:
                at = np.searchsorted(quotes.time, self.rows["time"][span], side="right") - 1
                known = (at >= 0) & (quotes.time[at] >= opens)
            checked += int(np.count_nonzero(known))
            outside[span] = known & _beyond(self.rows["price"][span], book["bid"], book["ask"], at)
        if not checked:
            raise self.findings.error(
                "no trade has a quote before it. Give quotes= of the same days."
            )
        if 2 * checked < len(self):
            self.findings.doubt(
                f"Only {checked / len(self):.0%} of the trades had a quote to check."
            )
        self._drop_by_price("outside_quotes", outside, sessions)

    def drop_outliers(self, sessions: Sessions) -> None:
        """Drop isolated outliers."""
        if self.options.applies("outlier"):
            are_closes = self.kind == "bars" or self.step >= MINUTE
            multiple = DEVIATIONS_OF_CLOSES if are_closes else DEVIATIONS
            outliers = find_outliers(self.rows["price"], self.offsets(sessions), multiple)
            if are_closes:
                outliers = only_spikes(self.rows["price"], outliers)
            self._drop_by_price("outlier", outliers, sessions)

    def drop_bad_wicks(self, sessions: Sessions) -> None:
        """Drop the highs and lows that are bad prints. Their bars stay."""
        if not (self.options.applies("bad_wick") and {"high", "low"} <= self.rows.keys()):
            return
        if count := mend_sample(self.rows, self.offsets(sessions)):
            self.findings.dropped["bad_wick"] += count
            self.findings.note(
                f"In {counted(count, 'bar')} the high or the low lay far from the prices around, "
                f"and was replaced by the open or the close. {self.options.switch('bad_wick')}"
            )


def _is_wide(time: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Flag spreads far above the usual one, and above what the price moves in five minutes.

    Where the usual spread is one tiny tick, fifty of them hardly move the mid-quote.
    """
    spread = ask - bid
    wide = spread > WIDE * _typical(spread)
    if not wide.any():
        return wide
    sound = np.flatnonzero(~wide)
    sound = thinned(sound, 100)
    seconds, move = np.diff(time[sound]) / SECOND, np.diff(bid[sound] + ask[sound]) / 2
    if not np.any(seconds > 0):
        return wide
    # Two thirds of normal moves are within one standard deviation.
    in_five_minutes = np.quantile(
        np.abs(move[seconds > 0]) * np.sqrt(300 / seconds[seconds > 0]), 2 / 3
    )
    return wide & (spread > _WIDE_MOVES * in_five_minutes)


def _is_price(values: np.ndarray) -> np.ndarray:
    return (values > 0) & (values < HUGE)


def _typical(spread: np.ndarray) -> float:
    """Return the median positive spread, or infinity if there is none."""
    positive = np.sort(spread[spread > 0])
    return float(positive[len(positive) // 2]) if len(positive) else np.inf


def _beyond(price: np.ndarray, bids: np.ndarray, asks: np.ndarray, at: np.ndarray) -> np.ndarray:
    bid, ask, following = bids[at], asks[at], np.minimum(at + 1, len(bids) - 1)
    sound = _is_price(bid) & _is_price(ask) & (bid <= ask)
    spread = np.subtract(ask, bid, out=np.zeros(len(at)), where=sound)
    margin = np.maximum(spread, _typical(spread)) + 1e-9 * price
    low, high = price - margin, price + margin
    return (
        sound & ((low > ask) | (high < bid)) & ((low > asks[following]) | (high < bids[following]))
    )
