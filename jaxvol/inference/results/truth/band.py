"""From readings to the distribution of the truth, and what a sample settles for that."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxvol._util.run_lengths import run_starts
from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.inference.results.truth.process import LEVEL_VARIANCE, Curve, LogNormal, Process
from jaxvol.inference.results.truth.readings import Reader, Readings, Scale
from jaxvol.kernels.diurnal import spline_basis

# Lives in seconds, from two readings to half a session. A shorter one would pass for the readings'
# own error, and a longer one for the level.
_LIVES = (600.0, 2400.0, 9600.0)
# Deviations up to 2, evenly spaced in their roots, where they matter alike to a band.
_ROOTS, _ROOT_STEP = np.linspace(0.2, 1.4, 9, retstep=True)
# The first is what theory gives for the log of an exit time. Noise, bursts and stale prices
# scatter readings more.
_DISPERSIONS = (0.93, 1.1, 1.5, 2.3)
_SETTINGS = np.array(list(product(_LIVES, _ROOTS**2, _DISPERSIONS)))
# So many spans rule out the settings that fall this far short in log-likelihood. The rest are
# tried on a finer grid, and on as many spans as still sharpen the choice.
_FIRST_SPANS, _RULED_OUT, _MOST_SPANS = 10, 6.0, 40
# So many settings, evenly spaced in their summed weights, then stand for all.
_KEPT = 8
# Over the spans, each test of a reader has a mean square of 1 if the reader is right. A little more
# is a bias well below the error of a reader that assumes less, and chance adds standard errors.
_HARMLESS_MISFIT, _CHANCE = 1.2, 2.5
# With fewer spans the tests would pass for lack of power.
_LEAST_TESTED_SPANS = 8
# Unless a sample tells, a span's scale is taken as 1 within this variance. Corrections for
# threshold bias are themselves of about this size.
_SCALE_VARIANCE = 0.15**2
# A few spans may agree by chance, so this many are added that differ by their own errors.
_SCALE_SPANS = 2
# As for the correction of a whole sample.
_LEAST_SCALE = 0.1
_CURVE_TERMS, _CURVE_POINTS = 7, 200
# Fewer spans than this cannot tell a usual level or curve from what just happened on those days.
_LEAST_POOLED_SPANS = 5
# The chance, before any reading, that a span's level is unlike those of the sample.
_UNUSUAL = 0.1
# It stands in for an estimate of zero, which has no log.
TINY = 1e-30


@saveable
@dataclass(frozen=True, eq=False)
class ErrorSettings:
    """What a fitted sample settles about the distribution of the truth.

    Attributes:
        settings, log_weights: The settings of `Process` that the sample leaves likely.
        curve: The coefficients of the log time-of-day curve on `spline_basis`.
        reader: Which of the model's readers to use.
        scale, scale_variance: The mean and variance, over spans, of the true `Scale.factor`.
        elasticity: That of the factor to the rate of the readings, within a span.
        level, level_variance: The mean and variance, over spans, of the true log mean rate.
    """

    settings: np.ndarray
    log_weights: np.ndarray
    curve: np.ndarray
    reader: int = 0
    scale: float = 1.0
    scale_variance: float = _SCALE_VARIANCE
    elasticity: float = 0.0
    level: float = 0.0
    level_variance: float = np.inf


_UNSETTLED = ErrorSettings(_SETTINGS, np.zeros(len(_SETTINGS)), np.zeros(_CURVE_TERMS))


class Truth(NamedTuple):
    """The true variance, as far as the data tell it."""

    readers: tuple[Reader, ...]
    sessions: Sessions

    def settle(self) -> ErrorSettings:
        """Find the sample's time-of-day curve, weigh the settings, and measure the scale."""
        reader, sample = self._sharpest_sample()
        if not sample:
            return _UNSETTLED
        terms = self._curve_terms(sample)

        def log_weights(settings: np.ndarray, most: int) -> np.ndarray:
            spans = list(sample)[:: -(-len(sample) // most)]
            processes = (Process(sample[at], self._curve(terms, at), settings) for at in spans)
            logs = np.sum([process.log_likelihood() for process in processes], axis=0)
            return logs - logs.max()

        likely = _SETTINGS[log_weights(_SETTINGS, _FIRST_SPANS) > -_RULED_OUT]
        finer = np.repeat(likely, 3, axis=0)
        finer[:, 1] = (np.sqrt(likely[:, 1:2]) + _ROOT_STEP / 3 * np.arange(-1, 2)).ravel() ** 2
        finer = finer[np.argsort(finer[:, 1], kind="stable")]
        weights = np.cumsum(np.exp(log_weights(finer, _MOST_SPANS)))
        picks = np.searchsorted(weights, (np.arange(_KEPT) + 0.5) / _KEPT * weights[-1])
        kept, counts = np.unique(picks, return_counts=True)
        scales = [each.scale for each in sample.values() if each.scale is not None]
        levels = [_level(readings, self._curve(terms, at)) for at, readings in sample.items()]
        laws = *_scale_law(scales), *_level_law(levels)
        return ErrorSettings(finer[kept], np.log(counts), terms, reader, *laws)

    def law(
        self,
        settled: ErrorSettings | None,
        grid: Grid,
        estimate: np.ndarray,
        *,
        smoothed: bool,
        origin: np.ndarray | None = None,
    ) -> LogNormal:
        """Return the distribution of the variance in each interval of a grid of whole spans.

        With nothing settled, each span weighs all the settings by itself. For a forecast, `origin`
        is the time up to which each interval uses the readings, and the grid may begin in a span.
        """
        settled = settled or _UNSETTLED
        firsts = run_starts(grid.span)
        limits = grid.start, grid.end, grid.end if origin is None else origin
        columns = (np.split(each, firsts[1:]) for each in (*limits, estimate))
        parts = [
            self._span_law(settled, span, start, end, seen, own, smoothed)
            for span, start, end, seen, own in zip(grid.span[firsts], *columns, strict=True)
        ]
        return LogNormal(*map(np.concatenate, zip(*parts, strict=True)))

    def correlation(
        self, settled: ErrorSettings | None, part: Grid, spread: np.ndarray
    ) -> np.ndarray:
        """Return that of the log variances in one span's intervals, given their smoothed variances.

        What those hold beyond the process's own is the error of the span's scale, which all share.
        """
        from scipy.special import softmax

        settled, span = settled or _UNSETTLED, int(part.span[0])
        readings = self._reader(settled)(span, True)
        process = Process(readings, self._curve(settled.curve, span), settled.settings)
        likelihoods = process.log_likelihood() if len(process.end) else 0.0
        weights = softmax(settled.log_weights + likelihoods)
        likeliest = np.argsort(weights)[-_KEPT:]
        process = Process(readings, process.curve, settled.settings[likeliest])
        covariance = np.average(process.covariance(part.start, part.end), 0, weights[likeliest])
        covariance += max(np.mean(spread - covariance.diagonal()), 0.0)
        deviations = np.sqrt(covariance.diagonal())
        return covariance / deviations / deviations[:, None]

    def _reader(self, settled: ErrorSettings) -> Reader:
        return self.readers[min(settled.reader, len(self.readers) - 1)]

    def _sharpest_sample(self) -> tuple[int, dict[int, Readings]]:
        """Return the last reader that passes its tests, and the spans of which it has readings."""
        for number, read in reversed(list(enumerate(self.readers))):
            every = [read(span, True) for span in range(len(self.sessions.open))]
            if _are_passed([each.tests for each in every if each.tests]):
                return number, _with_readings(every)
        return 0, _with_readings(every)

    def _basis(self, span: int, time: np.ndarray) -> np.ndarray:
        return spline_basis(self.sessions.time_of_day(np.full(len(time), span), time), _CURVE_TERMS)

    def _curve_terms(self, sample: dict[int, Readings]) -> np.ndarray:
        """Regress log rates on the time of day within spans, and shrink what spans disagree on."""
        if len(sample) < _LEAST_POOLED_SPANS:
            return np.zeros(_CURVE_TERMS)
        squares, products = [], []
        for span, (edges, variance, *_) in sample.items():
            time = np.linspace(edges[0], edges[-1], 2 * _CURVE_POINTS + 1)[1::2]
            rates = np.log(variance / np.diff(edges))[np.searchsorted(edges, time) - 1]
            basis = self._basis(span, time)
            basis -= basis.mean(axis=0)
            squares.append(basis.T @ basis)
            products.append(basis.T @ rates)
        # One more span, which shows no curve, keeps hours that have no data flat.
        inverse = np.linalg.inv(np.sum(squares, axis=0) + _CURVE_POINTS * np.eye(_CURVE_TERMS))
        terms = inverse @ np.sum(products, axis=0)
        errors = np.sum(((products - np.array(squares) @ terms) @ inverse) ** 2, axis=0)
        return terms * np.maximum(1 - errors / np.maximum(terms**2, TINY), 0.0)

    def _curve(self, terms: np.ndarray, span: int) -> Curve:
        # It begins before the open, so that a wait that ends at the open has a length too.
        time = np.r_[-1.0, np.linspace(0, self.sessions.seconds[span], _CURVE_POINTS)]
        factor = np.exp(self._basis(span, (time[1:] + time[:-1]) / 2) @ terms)
        return Curve(time, np.r_[0.0, np.cumsum(np.diff(time) * factor)])

    def _span_law(
        self,
        settled: ErrorSettings,
        span: int,
        start: np.ndarray,
        end: np.ndarray,
        seen: np.ndarray,
        estimate: np.ndarray,
        smoothed: bool,
    ) -> LogNormal:
        from scipy.special import softmax

        readings, curve = self._reader(settled)(span, smoothed), self._curve(settled.curve, span)
        if (seen < end).any():  # A ceiling speaks of the time up to an interval's end.
            readings = readings._replace(ceilings=None)
        process = Process(readings, curve, settled.settings)
        centre = np.log(np.maximum(np.cumsum(estimate) / curve.between(start[0], end), TINY))
        known = np.searchsorted(process.end, seen, side="right")
        if smoothed:
            centre, known = np.full(len(end), centre[-1]), np.full(len(end), len(process.end))
        (mean, spread), log_likelihoods = process.laws(start, end, centre, known)
        log_weights = settled.log_weights[:, None] + log_likelihoods
        if smoothed:
            mean = mean * process.anchor(centre[-1])[:, None]
        elif np.isfinite(settled.level_variance):
            # The model opens a span knowing the usual level. A prior that did not would be vaguer
            # than the estimate, and the band about that would hold more than its share.
            usual = Process(readings, curve, settled.settings, settled.level_variance)
            level = settled.level - softmax(settled.log_weights) @ usual.spread / 2
            laws, likelihoods = usual.laws(start, end, np.full(len(end), level), known)
            mean, spread = np.vstack([mean, laws.mean]), np.vstack([spread, laws.log_variance])
            prior = settled.log_weights[:, None] + np.log(1 / _UNUSUAL - 1)
            log_weights = np.vstack([log_weights, prior + likelihoods])
        weights = softmax(log_weights, axis=0)
        logs = np.log(mean) - spread / 2
        middle = np.sum(weights * logs, axis=0)
        spread = np.sum(weights * (spread + (logs - middle) ** 2), axis=0)
        law = LogNormal(np.exp(middle + spread / 2), spread)
        if readings.scale is not None:
            overall = 1 / np.r_[1.0, 1 + np.cumsum(1 / readings.error)][known]
            law = _steepened(law, settled.elasticity, end - start, overall, smoothed)
            law = _scaled(law, settled, readings.scale if smoothed else Scale())
        law = LogNormal(law.mean, law.log_variance + readings.shared_error)
        return _pooled(law, settled, *_level(readings, curve)) if smoothed and known[0] else law


def _are_passed(tests: list[tuple[float, ...]]) -> bool:
    if len(tests) < _LEAST_TESTED_SPANS:
        return False
    limit = _HARMLESS_MISFIT + _CHANCE * np.sqrt(2 / len(tests))
    return bool(np.square(tests).mean(axis=0).max() < limit)


def _with_readings(spans: list[Readings]) -> dict[int, Readings]:
    return {span: readings for span, readings in enumerate(spans) if len(readings.variance)}


def _scale_law(scales: list[Scale]) -> tuple[float, float, float]:
    """Return `scale`, `scale_variance` and `elasticity` of `ErrorSettings`."""
    if not (measured := [each for each in scales if np.isfinite(each.error)]):
        return _UNSETTLED.scale, _UNSETTLED.scale_variance, _UNSETTLED.elasticity
    factors, errors, rises, runs, rise_errors = np.transpose(measured)
    count, mean = len(factors), max(factors.mean(), _LEAST_SCALE)
    excess = max(count * factors.var() - (count - 1) * errors.mean(), 0.0)
    between = (excess + _SCALE_SPANS * errors.mean()) / (count - 1 + _SCALE_SPANS)
    # The ratio of the sums, shrunk towards zero by its error.
    run = mean * max(runs.sum(), 0.0)
    elasticity = rises.sum() * run / (run**2 + rise_errors.sum() / _SCALE_VARIANCE + TINY)
    return float(mean), float(between + errors.mean() / count), float(elasticity)


def _level(readings: Readings, curve: Curve) -> tuple[float, float]:
    """Return the log of a span's mean rate, and the variance of its error."""
    total = readings.variance.sum()
    exposure = curve.between(readings.edges[0], readings.edges[-1:]).item()
    return float(np.log(total / exposure)), float((readings.variance / total) ** 2 @ readings.error)


def _level_law(levels: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean of measured levels, and the variance of a span's true level about that."""
    if len(levels) < _LEAST_POOLED_SPANS:
        return _UNSETTLED.level, _UNSETTLED.level_variance
    logs, errors = np.transpose(levels)
    # Spans differ by no less than a sample of them can tell.
    between = max(logs.var(ddof=1) - errors.mean(), errors.mean())
    return float(logs.mean()), float(between)


def _pooled(law: LogNormal, settled: ErrorSettings, level: float, error: float) -> LogNormal:
    """Draw a span's level towards the sample's. One that lies far out is left nearly alone."""
    if not np.isfinite(usual := settled.level_variance):
        return law
    gap = level - settled.level
    # The gap's variance if the span is like the sample's, and if it is not.
    totals = error + np.array([usual, max(usual, LEVEL_VARIANCE, gap**2)])
    weights = np.array([1 - _UNUSUAL, _UNUSUAL]) * np.exp(-(gap**2) / totals / 2) / np.sqrt(totals)
    pull = np.average(error / totals, weights=weights)
    spread = law.log_variance - pull * np.minimum(error, law.log_variance)
    return LogNormal(law.mean * np.exp(-pull * gap), spread)


def _steepened(
    law: LogNormal, elasticity: float, widths: np.ndarray, overall: np.ndarray, smoothed: bool
) -> LogNormal:
    """Raise the rate to the power 1 + `elasticity`, but keep the total of the span so far.

    `overall` is the variance of the log of that total.
    """
    own = np.maximum(law.log_variance - overall, 0.0)
    mean = law.mean * (law.mean / widths * np.exp((1 + elasticity) * own / 2)) ** elasticity
    kept = np.cumsum(law.mean) / np.cumsum(mean)
    spread = law.log_variance + ((1 + elasticity) ** 2 - 1) * own
    return LogNormal(mean * (kept[-1] if smoothed else kept), spread)


def _scaled(law: LogNormal, settled: ErrorSettings, own: Scale) -> LogNormal:
    """Apply the span's scale, which weighs its own measurement against the sample's."""
    gain = settled.scale_variance / (settled.scale_variance + own.error)
    scale = max(settled.scale + gain * (own.factor - settled.scale), _LEAST_SCALE)
    doubt = np.log1p((1 - gain) * settled.scale_variance / scale**2)
    return LogNormal(scale * law.mean, law.log_variance + doubt)
