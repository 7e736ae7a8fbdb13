"""The look of every plot, and a time axis that leaves closed hours out."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Sessions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f5fa8", "#d9770b", "#667380"
# The width of a closed stretch, as a share of a session.
_GAP = 0.03
# So many dates fit across a page.
_MOST_MARKS = 8


def new_figure(height: float, columns: int = 1, rows: int = 1) -> tuple["Figure", list["Axes"]]:
    """Return a page-wide figure that pyplot does not know of, and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def finish(ax: "Axes", title: str, ylabel: str = "", xlabel: str = "") -> None:
    """Label a panel and give it the common look."""
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(ylabel=ylabel, xlabel=xlabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e6eaee")
    ax.tick_params(labelsize=9)


def marked(count: int, most: int = _MOST_MARKS) -> np.ndarray:
    """Return evenly spaced positions among `count`, few enough for each to have a label."""
    return np.arange(0, count, -(-count // most))


def day_axis(ax: "Axes", days: pd.Index, most: int = _MOST_MARKS) -> None:
    """Label an axis on which days stand at 0, 1, 2 and so on."""
    marks = marked(len(days), most)
    ax.set_xticks(marks, days[marks].astype(str))


class OpenTime:
    """Places times on an axis of open seconds, with a small gap for each closed stretch."""

    def __init__(self, sessions: Sessions) -> None:
        self.sessions = sessions
        closes = np.append(sessions.open[1:] > sessions.close[:-1], False)
        widths = sessions.seconds + np.where(closes, round(_GAP * sessions.length), 0)
        self.origin = np.cumsum(widths) - widths

    def place(self, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Return the position and the span of each time."""
        stamps = times.as_unit("ns").asi8
        span = np.maximum(np.searchsorted(self.sessions.open, stamps, side="right") - 1, 0)
        return self.origin[span] + (stamps - self.sessions.open[span]) / SECOND, span

    def broken(self, frame: pd.DataFrame, *, steps: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return positions and columns with NaN between spans, so that no line joins them.

        With `steps`, each row holds until the next one or the close.
        """
        x, span = self.place(frame.index)
        values = frame.to_numpy(float)
        if steps:
            ends = np.minimum(np.r_[x[1:], np.inf], (self.origin + self.sessions.seconds)[span])
            x, span, values = np.c_[x, ends].ravel(), span.repeat(2), values.repeat(2, axis=0)
        breaks = np.flatnonzero(np.diff(span)) + 1
        return np.insert(x, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0).T

    def label(self, ax: "Axes") -> None:
        """Mark dates, or hours if there is one session."""
        sessions = self.sessions
        if len(sessions.dates) == 1:
            first, last = sessions.localize(np.r_[sessions.open[0], sessions.close[-1]])
            marks = clock_marks(first, last)
            x, span = self.place(marks)
            is_open = marks.as_unit("ns").asi8 <= sessions.close[span]
            ax.set_xticks(x[is_open], marks.strftime("%H:%M")[is_open])
        else:
            days = marked(len(sessions.dates))
            x = self.origin[np.searchsorted(sessions.day, days)]
            ax.set_xticks(x, sessions.index[days].strftime("%Y-%m-%d"))
        ax.set_xlim(0, self.origin[-1] + sessions.seconds[-1])


def clock_marks(
    first: pd.Timestamp, last: pd.Timestamp, most: int = _MOST_MARKS
) -> pd.DatetimeIndex:
    """Return at most about `most` round clock times between two times."""
    minutes = (last - first).total_seconds() / 60
    step = next((m for m in (1, 5, 15, 30, 60, 120, 240) if minutes / m <= most), 360)
    marks = pd.date_range(first.tz_convert("UTC").ceil("min"), last.tz_convert("UTC"), freq="min")
    marks = marks.tz_convert(first.tz)
    return marks[(marks.hour * 60 + marks.minute) % step == 0]
