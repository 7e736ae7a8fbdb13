"""The cleaning rules of Barndorff-Nielsen, Hansen, Lunde and Shephard (2009), on sorted rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxvol.data.log import Log, listing
from jaxvol.data.options import SWITCHES, Options
from jaxvol.data.ordering import keep, merge_ties
from jaxvol.data.outliers import find_outliers
from jaxvol.data.records import Rows
from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks

WIDE = 50  # times the span's median spread
DEVIATIONS = {"trades": 10.0, "quotes": 10.0, "bars": 30.0}
_ROUTINE = ("repeated", "not_a_trade", "outside_session", "venue", "tied")
_REMEDIES = {
    "missing": "Check the columns of times and prices, or name them with columns=.",
    "nonpositive": "Prices must be levels, not returns or changes.",
    "not_a_trade": "Pass source='mid' to use the quotes.",
    "empty_book": "Check the columns of bids and asks.",
    "crossed": "If bid and ask are swapped, name them with columns=.",
}


@dataclass
class Cleaner:
    """The rows of one asset, from which rules drop some and count them."""

    rows: Rows
    kind: str
    options: Options
    log: Log

    def __len__(self) -> int:
        return len(self.rows["time"])

    def drop(self, rule: str, bad: np.ndarray, advice: str = "") -> None:
        """Drop the flagged rows, unless the rule is off. Losing most of them is never quiet."""
        if rule in SWITCHES and not self.options.applies(rule):
            return
        count = int(np.count_nonzero(bad))
        self.log.dropped[rule] += count
        switch = f"If they are sound, pass clean={{{rule!r}: False}}."
        advice = advice or _REMEDIES.get(rule, switch)
        if count == len(bad):
            raise self.log.error(f"no row is left: the rule {rule!r} drops {count:,}. {advice}")
        if 2 * count > len(bad) and rule not in _ROUTINE:
            self.log.doubt(f"The rule {rule!r} dropped {count:,} of {len(bad):,} rows. {advice}")
        if count:
            keep(self.rows, ~bad)

    def drop_flagged(self, *rules: str) -> None:
        """Apply the rules that the file's own codes decide."""
        for rule in rules:
            if rule in self.rows:
                self.drop(rule, self.rows.pop(rule))

    def drop_bad_prices(self) -> None:
        """Drop trades and bars without a positive price."""
        if self.kind != "quotes":
            for name in (name for name in ("price", "open", "high", "low") if name in self.rows):
                self.drop("missing", ~np.isfinite(self.rows[name]))
                self.drop("nonpositive", self.rows[name] <= 0)

    def keep_venue(self, full_book: bool) -> None:
        """Keep the venues asked for. Quotes of different venues' books are not mixed unasked."""
        wanted, venues = self.options.venue, self.rows.pop("venue", None)
        if venues is None:
            if wanted not in (None, "all", "auto"):
                raise self.log.error(
                    f"venue={wanted!r} needs a column of venues: name it with "
                    "columns={'venue': NAME}."
                )
            return
        counts = venues.value_counts().sort_values(ascending=False, kind="stable")
        present = list(counts.index[counts > 0])
        if wanted is None:
            own_books = self.kind == "quotes" and (full_book or not self._one_sided())
            wanted = "auto" if own_books or self.kind == "bars" else "all"
        if wanted == "all":
            return
        if wanted == "auto":
            wanted = present[0]
            if len(present) > 1:
                self.log.note(
                    f"Only the busiest venue, {listing([wanted])}, was kept. venue= takes any of "
                    f"{listing(present)}, or 'all'."
                )
        names = [str(v) for v in (wanted if isinstance(wanted, list | tuple | set) else [wanted])]
        advice = f"Choose venue= among {listing(present, 25)}."
        if absent := [name for name in names if name not in present]:
            raise self.log.error(f"venue {listing(absent)} has no rows in the sessions. {advice}")
        self.drop("venue", ~venues.isin(names), advice)

    def _one_sided(self) -> bool:
        return bool(np.mean((self.rows["bid"] > 0) != (self.rows["ask"] > 0)) > 0.5)

    def offsets(self, sessions: Sessions) -> np.ndarray:
        """Return where each span's rows begin. A bar that ends at an open precedes it."""
        starts = sessions.open + (self.kind == "bars")
        return np.append(np.searchsorted(self.rows["time"], starts), len(self))

    def clean_quotes(self, sessions: Sessions, full_book: bool) -> None:
        """Carry unchanged sides forward, drop unusable quotes and set the mid-quote."""
        rows = self.rows
        if not full_book:
            zero_is_unchanged, offsets = self._one_sided(), self.offsets(sessions)
            for side in ("bid", "ask"):
                unchanged = np.isnan(rows[side]) | (zero_is_unchanged & (rows[side] == 0))
                if unchanged.any():
                    self.log.note("A quote that gives one side keeps the other from before.")
                    unchanged[offsets[offsets < len(self)]] = False
                    last = np.maximum.accumulate(np.where(unchanged, 0, np.arange(len(self))))
                    rows |= {name: rows[name][last] for name in rows if name.startswith(side)}
        self.drop("empty_book", ~(_is_price(rows["bid"]) & _is_price(rows["ask"])))
        self.drop("crossed", rows["bid"] > rows["ask"])
        spread = rows["ask"] - rows["bid"]
        self.drop("wide", spread > WIDE * _typical(spread, self.offsets(sessions)))
        rows["price"] = rows["bid"] / 2 + rows["ask"] / 2

    def merge_ties(self) -> None:
        """Merge rows that share a stamp."""
        median = (self.options.ties or ("median" if self.kind == "trades" else "last")) == "median"
        if self.kind == "bars":
            if median:
                raise self.log.error("ties='median' has no meaning for bars: leave it out.")
            self.drop("tied", np.append(np.diff(self.rows["time"]) == 0, False))
            return
        self.log.dropped["tied"] += merge_ties(self.rows, median)
        if median and self.kind == "quotes":
            self.rows["price"] = self.rows["bid"] / 2 + self.rows["ask"] / 2

    def check_against_quotes(self, sessions: Sessions, quotes: Ticks | None) -> None:
        """Drop trades more than a spread outside both the prevailing quote and the next one.

        The next one acquits a trade that is merely first to show a jump.
        """
        time, price, offsets = self.rows["time"], self.rows["price"], self.offsets(sessions)
        if quotes is not None:
            bid, ask = quotes.extra["bid"], quotes.extra["ask"]
            at = np.asarray(np.searchsorted(quotes.time, time, side="right")) - 1
            known = (at >= 0) & (quotes.time[at] >= np.repeat(sessions.open, np.diff(offsets)))
            if known.mean() < 0.5:
                problem = (
                    f"only {known.mean():.0%} of the trades have a quote to be checked against."
                )
                if not known.any():
                    raise self.log.error(f"{problem} Give quotes of the same days.")
                self.log.doubt(problem.capitalize())
        elif {"bid", "ask"} <= self.rows.keys():
            bid, ask, at = self.rows["bid"], self.rows["ask"], np.arange(len(self))
            known = np.ones(len(self), dtype=bool)
        else:
            return
        known &= _is_price(bid[at]) & _is_price(ask[at]) & (bid[at] <= ask[at])
        margin = np.subtract(ask[at], bid[at], out=np.zeros(len(at)), where=known)
        margin = np.maximum(margin, _typical(margin, offsets)) + 1e-9 * price
        for quote in (at, np.minimum(at + 1, len(bid) - 1)):
            known &= (price - margin > ask[quote]) | (price + margin < bid[quote])
        self.drop("outside_quotes", known)

    def drop_outliers(self, sessions: Sessions) -> None:
        """Drop isolated outliers."""
        if self.options.applies("outlier"):
            offsets = self.offsets(sessions)
            self.drop("outlier", find_outliers(self.rows["price"], offsets, DEVIATIONS[self.kind]))


def _is_price(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def _typical(spread: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return for each row the median positive spread of its span; infinite if there is none."""
    spans = (spread[start:stop] for start, stop in pairwise(offsets))
    medians = [np.median(span[span > 0]) if np.any(span > 0) else np.inf for span in spans]
    return np.repeat(medians, np.diff(offsets))
