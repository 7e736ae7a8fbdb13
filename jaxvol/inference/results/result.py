"""What a `Fit` and a `Posterior` have in common: volatility with bands, plots and saving."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from jaxvol._util import saving
from jaxvol._util.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_probability,
    check_seed,
)
from jaxvol._util.display import Card, counted
from jaxvol._util.files import PathLike
from jaxvol._util.hooks import Hook
from jaxvol._util.progress import shown
from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import Grid, Sessions, Step
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.contract import D, Likelihood, PathSampler
from jaxvol.inference.devices import Placement
from jaxvol.inference.results.bands import PathDraws, variance_bands
from jaxvol.inference.results.totals import doubt_of_total, is_told
from jaxvol.inference.results.truth.about import about, summed
from jaxvol.inference.results.truth.band import ErrorSettings, Truth
from jaxvol.inference.task import Data
from jaxvol.reading import given

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BANDS = ("truth", "model")
DRAWS = 400
_LEAST_DRAWS = 20

# The kind of model; `D` is the kind of its data.
M = TypeVar("M", bound=Likelihood[Any])

_plot: Hook[["Result", Step, float], "Figure"] = Hook("plot")
_write_report: Hook[["Result", PathLike, Step, float, Ticks | None], None] = Hook("write_report")
_meanings: Hook[["Result"], Sequence[str]] = Hook("parameter_meanings")


class Summary(str):
    """Text that shows as it is, in a terminal or a notebook."""

    def __repr__(self) -> str:
        return str(self)


def volatility_frame(variance: np.ndarray, sessions: Sessions, grid: Grid) -> pd.DataFrame:
    """Turn the mean and band of each interval's variance into annualised volatility."""
    volatility = np.sqrt(variance / (grid.end - grid.start) * sessions.year_seconds)
    index = sessions.stamps(grid.span, grid.start)
    return pd.DataFrame(volatility.T, index, ["volatility", "lower", "upper"])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC, Generic[M, D]):
    """A model applied to data.

    Attributes:
        model: The model, with every option that depends on the data settled.
        data: What was fitted.
        nobs: The number of observations in the likelihood.
        dtype: The precision of the computation.
        status: "converged", or a word for what went wrong.
        message: The status in a sentence, with what to try.
        fixed: The parameters that were held.
        device: Where it ran, such as "cpu:0" or "gpu:1"; the first, if devices shared a batch.
            Its bands are computed there too, or on the default device if that one is absent.
        device_reason: Why there, if there was a choice.
        error_settings: After `apply`, what the fitted sample settled for the bands.
    """

    model: M
    data: D
    nobs: int
    dtype: str
    status: str
    message: str
    fixed: tuple[str, ...] = ()
    device: str = "an unrecorded device"
    error_settings: ErrorSettings | None = None
    device_reason: str = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        saving.saveable(cls)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model._as_saved)

    def __repr__(self) -> str:
        facts = f"{self.nobs:,} obs., {self.dtype} on {self.device}, {self.status}"
        cause = f": {self.message}" if self.status == "failed" else ""
        return f"<{type(self).__name__} of {self.model!r}, {facts}{cause}>"

    def _repr_html_(self) -> str:
        facts = {"Data": repr(self.data).strip("<>"), "Status": self.status}
        if self._alert is None:
            facts["Status"] += f". {self.message}"
        if self.status != "failed":
            facts["Observations"] = f"{self.nobs:,}; {self._description}"
        facts["Computed"] = self._where
        title, notes = f"{type(self).__name__} of {self.model!r}", getattr(self.data, "notes", ())
        if self.status == "failed":
            return Card(title, facts, f"The fit failed. {self.message}", notes=notes).html()
        table = self._estimates_table()
        if any(lines := _meanings(self)):
            table["meaning"] = lines
        verbs = "spot_volatility(), integrated_variance(), plot(), report(path), summary()"
        hint = f"Next: {verbs if getattr(self.data, 'sessions', None) else 'summary()'}"
        caption = counted(len(table), "parameter")
        return Card(title, facts, self._alert, caption, table, notes, hint).html()

    @property
    def _where(self) -> str:
        reason = f", as {self.device_reason}" if self.device_reason else ""
        return f"in {self.dtype} on {self.device}{reason}"

    @property
    def _alert(self) -> str | None:
        """The message, if the status is a reason for distrust."""
        return None if self.status in ("converged", "given", "prior") else self.message

    @property
    @abstractmethod
    def _description(self) -> str:
        """How well the model fits, or how the draws were made, in a phrase."""

    @abstractmethod
    def _estimates_table(self) -> pd.DataFrame:
        """Return the columns of `to_frame` that a notebook shows. They must take no time."""

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, in the units of the data."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return a row for each parameter."""

    def summary(self) -> Summary:
        """Describe the model, the data, how the estimation ended, and the parameters."""
        lines = [
            repr(self.model),
            f"Status: {self.status}. {self.message}",
            f"Observations {self.nobs:,}   {self._description}",
            f"Computed {self._where}.",
            *getattr(self.data, "notes", ()),
            *([f"Fixed: {', '.join(self.fixed)}."] if self.fixed else []),
            "",
            self.to_frame().rename_axis(None).to_string(float_format="{:.5g}".format),
        ]
        return Summary("\n".join(lines))

    @abstractmethod
    def _plan(self, draws: int, seed: int) -> PathDraws:
        """Return the parameters at which to draw paths."""

    def _estimate_plan(self, draws: int, seed: int) -> PathDraws:
        """Return no more of `_plan` than the estimate needs."""
        return self._plan(draws, seed)

    @property
    def _placement(self) -> Placement:
        return Placement.recorded(self.device, self.dtype)

    def _carried_over(self, data: Data[D], reading: ReadOptions) -> tuple[M, D]:
        """Return the model and the data with which this result applies to other data."""
        found: object = given.read(data, self.model._takes, reading)
        with self._placement.active():
            return self.model._carry_over(self.data, found)

    @classmethod
    def _work_ahead(cls, results: Sequence[Self], verb: str, options: Mapping[str, object]) -> None:
        """Do together what each of these results will need for the method `verb`, if that pays."""
        return

    def _release(self) -> None:
        """Let go of large arrays that can be computed again."""
        return

    @shown("computing bands")
    def spot_volatility(
        self,
        every: Step = "5min",
        level: float = 0.9,
        smoothed: bool = True,
        *,
        draws: int = DRAWS,
        seed: int = 0,
        band: str = "truth",
    ) -> pd.DataFrame:
        """Return the annualised volatility in each interval: 0.2 means 20%.

        It is the root of the interval's mean variance of the log price. The index is each
        interval's start, and the columns are `volatility`, `lower` and `upper`.

        Args:
            every: The interval. Intervals begin at each open, and the last may be shorter.
            level: The probability that the band holds.
            smoothed: If false, no state estimate uses a tick later than its interval's end.
            draws, seed: How many paths make the estimate and the model's own band, and their
                random numbers.
            band: "truth" gives a band for the true volatility, whether or not the model is right.
                "model" takes the model as right. Without a hidden state, as in the ACD family and
                SkellamGAS, that leaves only the uncertainty of the parameters.
        """
        sessions = self.model._sessions(self.data)
        grid, smoothed = sessions.grid(every), check_flag("smoothed", smoothed)

        def build(part: Grid) -> PathSampler:
            return self.model._path_sampler(self.data, part, smoothed=smoothed)

        truth = self._truth_for(band)
        variance = self._bands(build, grid, level, draws, seed, is_own=truth is None)
        self._check_total(np.bincount(grid.span, variance[0]))
        if truth is not None:
            law = truth.law(self._error_settings, grid, variance[0], smoothed=smoothed)
            variance = about(variance[0], law, level)
        return volatility_frame(variance, sessions, grid)

    @shown("computing bands")
    def integrated_variance(
        self, level: float = 0.9, *, draws: int = DRAWS, seed: int = 0, band: str = "truth"
    ) -> pd.DataFrame:
        """Return the variance of each session's log return without jumps, not annualised.

        The index is the session's date, and the columns are `variance`, `lower` and `upper`. The
        arguments are those of `spot_volatility`.
        """
        sessions = self.model._sessions(self.data)
        spans = sessions.grid(None)

        def build(part: Grid) -> PathSampler:
            sample = self.model._path_sampler(self.data, part, smoothed=True)
            opens = run_starts(sessions.day[part.span])
            return lambda *draw: np.add.reduceat(np.asarray(sample(*draw)), opens, axis=1)

        truth = self._truth_for(band)
        variance = self._bands(build, spans, level, draws, seed, is_own=truth is None)
        share = sessions.seconds / np.bincount(sessions.day, sessions.seconds)[sessions.day]
        by_span = share * variance[0, sessions.day]
        self._check_total(by_span)
        if truth is not None:
            law = truth.law(self._error_settings, spans, by_span, smoothed=True)
            variance = about(variance[0], summed(law, run_starts(sessions.day)), level)
        return pd.DataFrame(variance.T, sessions.index, ["variance", "lower", "upper"])

    def _bands(
        self,
        build: Callable[[Grid], PathSampler],
        grid: Grid,
        level: float,
        draws: int,
        seed: int,
        *,
        is_own: bool,
    ) -> np.ndarray:
        """Return the rows estimate, lower and upper. Unless `is_own`, only the first is wanted."""
        self._check_band(level, draws, seed)
        plan = self._plan(draws, seed) if is_own else self._estimate_plan(draws, seed)
        with self._placement.active():
            return variance_bands(build, self.model._sessions(self.data), grid, plan, level, seed)

    def _checked_plan(self, level: float, draws: int, seed: int) -> PathDraws:
        self._check_band(level, draws, seed)
        return self._plan(draws, seed)

    def _check_band(self, level: float, draws: int, seed: int) -> None:
        check_probability("level", level)
        check_count("draws", draws, _LEAST_DRAWS)
        check_seed(seed)
        if self.status == "failed":
            raise DataError(f"A failed fit gives no volatility. {self.message}")

    def _check_total(self, by_span: np.ndarray) -> None:
        """Warn if parameters that these data gave put the total far off, unless the fit said so."""
        is_own = self.status not in ("given", "prior") and self.error_settings is None
        if not is_own or is_told(self.message):
            return
        rough = self.model._rough_total(self.params.to_dict(), self.data)
        if rough is not None and (doubt := doubt_of_total(rough, by_span)):
            warn(f"{type(self.model).__name__}: {doubt}", DataWarning)

    def _truth_for(self, band: str) -> Truth | None:
        """Return what gives the band, or None where the model's own paths do."""
        check_choice("band", band, BANDS)
        readers = () if band == "model" else self.model._readers(self.params.to_dict(), self.data)
        return Truth(readers, self.model._sessions(self.data)) if readers else None

    @cached_property
    def _error_settings(self) -> ErrorSettings | None:
        """Given parameters have no sample to settle them, unless they came through `apply`."""
        if self.error_settings is not None or self.status in ("given", "failed"):
            return self.error_settings
        truth = self._truth_for("truth")
        return None if truth is None else truth.settle()

    @shown("plotting")
    def plot(self, every: Step = "5min", level: float = 0.9) -> "Figure":
        """Return a matplotlib figure of the volatility with its band, and the model's checks."""
        check_probability("level", level)
        return _plot(self, every, level)

    @shown("writing the report")
    def report(
        self,
        path: PathLike,
        every: Step = "5min",
        level: float = 0.9,
        *,
        ticks: Ticks | None = None,
    ) -> None:
        """Write the report of `jaxvol fit`: one HTML file to explore, which works offline.

        Args:
            ticks: The prices to show, for a model whose own data are durations or price changes.
        """
        check_probability("level", level)
        _write_report(self, path, every, level, ticks)

    def save(self, path: PathLike) -> None:
        """Write this result and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)
