"""Waiting times between events."""

from dataclasses import dataclass, field

import numpy as np

from jaxvol.archive import saveable
from jaxvol.data.sessions import Sessions


@saveable
@dataclass(frozen=True, eq=False, repr=False)
class Durations:
    """Completed spells between events, in independent series: one for each span of a session.

    A series starts at its span's first tick. After its last event comes an unfinished spell,
    the *tail*, which is watched until the span's last tick. A series may hold the tail alone.

    Attributes:
        values: Each spell's length: seconds, or the caller's unit after `from_array`.
        offsets: The spells of series `i` are `offsets[i]:offsets[i + 1]`.
        start: When each spell began, in seconds since its span's open.
        tail_start, tail: When each series' unfinished spell began, and how long it was watched.
        trades, tail_trades: The number of ticks in each spell.
        credit, tail_credit: The variance of the log price that one event stands for: the squared
            log threshold times `correction`. None unless these are price durations.
        threshold: Each series' threshold in log price.
        correction: The factor for threshold bias; 1 is the papers' plain squared threshold.
        sessions: The open hours, or None after `from_array`.
        covariates: Named values known at the start of each spell.
        notes: How the events were chosen, in sentences.
    """

    values: np.ndarray
    offsets: np.ndarray
    start: np.ndarray
    tail_start: np.ndarray
    tail: np.ndarray
    trades: np.ndarray | None = None
    tail_trades: np.ndarray | None = None
    credit: np.ndarray | None = None
    tail_credit: np.ndarray | None = None
    threshold: np.ndarray | None = None
    correction: float = 1.0
    sessions: Sessions | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def span(self) -> np.ndarray:
        """The series of each spell."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
