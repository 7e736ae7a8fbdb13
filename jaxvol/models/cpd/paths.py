"""Paths of the intensity under the change-point model, given data or afresh.

A posterior path is exact: its segments are drawn backwards from closed forms, and each
segment's intensity from its Gamma distribution.
"""

from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from jaxvol.data.durations import Durations
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler, Reversion
from jaxvol.inference.devices import Placement
from jaxvol.inference.packing import padded_size
from jaxvol.inference.parameters import HostParams
from jaxvol.models.cpd.filtering import draw_starts, extend
from jaxvol.models.cpd.intensity_laws import BatchFilter
from jaxvol.models.event_readings import Running
from jaxvol.models.spells_to_intervals import search_spans, spreader

_MAX_EVENTS = 20_000_000
# A walker's random numbers have their own stretch of places, 2 to this power long.
_DEPTH_BITS = 28
# A hazard is the slope of the log survival over this share of the median duration.
_NUDGE = 1e-4
# At a shape of 1 or less the mean intensity over time is zero, so it counts as at least this.
_LEAST_SHAPE = 1.25


class _Spells:
    """The spells of the spans that a grid covers; each span ends in its unfinished one."""

    def __init__(self, data: Durations, grid: Grid, nodes: int, *, whole_spans: bool) -> None:
        if data.credit is None or data.tail_credit is None or data.sessions is None:
            raise DataError("Only price durations give volatility: use price_durations.")
        spans = np.arange(grid.span[0], grid.span[-1] + 1)
        rows = slice(data.offsets[spans[0]], data.offsets[spans[-1] + 1])
        offsets = data.offsets[spans[0] : spans[-1] + 2] - rows.start

        def joined(complete: np.ndarray, tail: np.ndarray) -> np.ndarray:
            return np.insert(complete[rows], offsets[1:], tail[spans])

        self.span = np.repeat(spans, np.diff(offsets) + 1)
        self.start = joined(data.start, data.tail_start)
        self.length = joined(data.values, data.tail)
        self.credit = joined(data.credit, data.tail_credit)
        self.first = np.diff(self.span, prepend=-1) > 0
        self.event = np.diff(self.span, append=spans[-1] + 1) == 0
        if whole_spans:
            self.length[self.first] += self.start[self.first]
            self.start[self.first] = 0.0
            self.length[~self.event] = data.sessions.seconds[spans] - self.start[~self.event]
        self.after = np.where(self.first, -1, np.cumsum(self.event) - self.event - 1)
        self.filter = BatchFilter(self.length[self.event], offsets, nodes, self.length[~self.event])


def smoothed_sampler(data: Durations, grid: Grid, nodes: int) -> PathSampler:
    """Return a sampler of each interval's variance given all of its session."""
    spells = _Spells(data, grid, nodes, whole_spans=False)
    spread = spreader(spells.span, spells.start, spells.length, grid)
    size, tail, is_event = len(spells.span), ~spells.event, spells.event.astype(float)
    cpu = Placement.choose(dtype="float64")

    @lru_cache(maxsize=1)
    def columns(shape: float, rate: float, p: float) -> tuple[np.ndarray, ...]:
        law, logs = spells.filter.law({"shape": shape, "rate": rate, "p": p}), np.empty(size)
        logs[~tail], logs[tail] = spells.filter.predict(
            law, spells.after[tail], spells.length[tail]
        )
        parts = (spells.length, is_event, logs, np.where(spells.first, 0.0, 1 - law.p))
        return tuple(np.pad(part, (0, padded_size(size) - size)) for part in parts)

    def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
        shape, rate, p = (float(params[name]) for name in ("shape", "rate", "p"))
        seed, known = _seed(key), columns(shape, rate, p)
        places = np.arange(paths) * size + np.arange(padded_size(size))[:, None]
        with cpu.active():
            uniforms = _uniforms(seed, 0, places)
            marks = np.asarray(draw_starts(shape, rate, known, uniforms))[:size].T
        starts = np.flatnonzero(marks)
        events, waited = (
            np.add.reduceat(np.tile(part, paths), starts) for part in (is_event, spells.length)
        )
        levels = _gammas(seed, shape + events, starts) / (rate + waited)
        intensity = np.repeat(levels, np.diff(starts, append=marks.size)).reshape(marks.shape)
        return spread(intensity * (spells.credit * spells.length))

    return sample


def filtered_sampler(data: Durations, grid: Grid, nodes: int) -> PathSampler:
    """Return a sampler of each interval's variance given what is known at its end.

    That includes the absence of events since the open and since the last event. Each interval
    and path walks back from the interval's end until a segment covers its start.
    """
    spells = _Spells(data, grid, nodes, whole_spans=True)
    running = search_spans(spells.span, spells.start, grid.span, grid.end) - 1
    elapsed = grid.end - spells.start[running]

    def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
        law, logs = spells.filter.law(params), np.zeros(len(spells.span))
        logs[spells.event], survival = spells.filter.predict(law, spells.after[running], elapsed)
        keep = np.where(spells.first, 0.0, 1 - law.p)
        seed, variance, depth = _seed(key), np.zeros(len(running) * paths), 0
        walker = np.arange(len(variance))
        at, opening, length, log_density = (
            np.repeat(part, paths) for part in (running, grid.start, elapsed, survival)
        )
        fresh = np.array([law.shape, law.rate, 0.0, 0.0, 0.0])[:, None]
        state, event = np.repeat(fresh, len(walker), axis=1), 0.0
        while len(walker):
            places, depth = (walker << _DEPTH_BITS) + depth, depth + 1
            order, total, log_weight, left, exposure = state
            left = np.where(left > 0, left, _uniforms(seed, 0, places))
            order, total, log_weight = extend(order, total, log_weight, length, event, np)
            log_weight -= log_density
            left -= (1 - keep[at]) * np.exp(log_weight)
            inside = np.clip(spells.start[at] + length - opening, 0, length)
            exposure = exposure + spells.credit[at] * inside
            ends = (left <= 0) | (keep[at] == 0)
            levels = _gammas(seed, order[ends], places[ends]) / total[ends]
            variance[walker[ends]] += levels * exposure[ends]
            log_weight += np.log(np.where(ends, 1.0, keep[at]))
            going = ~ends | (spells.start[at] > opening)
            state = np.where(ends, fresh, [order, total, log_weight, left, exposure])[:, going]
            walker, at, opening = walker[going], at[going] - 1, opening[going]
            length, log_density, event = spells.length[at], logs[at], 1.0
        return variance.reshape(-1, paths).T

    return sample


def reversion(params: HostParams, data: Durations, running: Running, nodes: int) -> Reversion:
    """Return the hazard of each running spell, which is its mean intensity.

    Calm regimes last longest, so the mean intensity over time is `(shape - 1) / rate`.
    """
    batch = BatchFilter(data.values, data.offsets, nodes, data.tail)
    nudge, law = _NUDGE * np.median(data.values), batch.law(params)
    ages = np.append(running.age, running.age + nudge)
    survival, later = np.split(batch.predict(law, np.tile(running.before, 2), ages)[1], 2)
    # The survival underflows after a long halt. Only a new, calm regime can have lasted so long.
    hazard = np.where(
        survival > later, (survival - later) / nudge, law.shape / (law.rate + running.age)
    )
    usual = (max(law.shape, _LEAST_SHAPE) - 1) / law.rate
    return Reversion(running.credit * hazard, running.credit * usual, law.p * hazard)


def _uniforms(seed: np.uint64, stream: int, places: np.ndarray) -> np.ndarray:
    """Return the numbers at given places of a SplitMix64 sequence.

    Each draw has its own place, so neither later data nor one changed segment shifts the others.
    """
    bits = seed + (4 * places + stream).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return (((bits ^ (bits >> 31)) >> 12) + 0.5) * 2.0**-52


def _gammas(seed: np.uint64, order: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Draw by one trial of Marsaglia and Tsang's method, and by slow inversion where it fails."""
    from scipy.special import gammaincinv, ndtri

    normal, centre = ndtri(_uniforms(seed, 1, places)), np.maximum(order, 1) - 1 / 3
    cube = np.maximum(1 + normal / np.sqrt(9 * centre), 1e-100) ** 3
    bound = normal**2 / 2 + centre * (1 - cube + np.log(cube))
    failed = (order < 1) | (np.log(_uniforms(seed, 2, places)) >= bound)
    draws = centre * cube
    draws[failed] = gammaincinv(order[failed], _uniforms(seed, 3, places[failed]))
    return draws


def _seed(key: Array) -> np.uint64:
    return np.asarray(jax.random.key_data(key))[:2].view(np.uint64)[0]


def simulate_counts(params: HostParams, counts: np.ndarray, seed: int) -> Durations:
    """Simulate series of the given numbers of durations."""
    rng, counts = np.random.default_rng(seed), counts[counts > 0]
    intensity = np.concatenate([_intensities(params, count, rng) for count in counts])
    values = rng.standard_exponential(len(intensity)) / intensity
    day = np.repeat(np.arange(len(counts)), counts)
    return Durations.from_array(values, day, covariates={"true_intensity": intensity})


def simulate_sessions(
    params: HostParams, sessions: Sessions, threshold: np.ndarray | None, seed: int
) -> Durations:
    """Simulate from each open to its close."""
    rng = np.random.default_rng(seed)
    waits, paths, events = [], [], 0
    for seconds in sessions.seconds:
        intensity, values = np.empty(0), np.empty(0)
        while values.sum() <= seconds:
            if events + len(values) > _MAX_EVENTS:
                raise DataError("These parameters make too many events: `rate` is in seconds.")
            more = _intensities(params, len(values) + 128, rng, *intensity[-1:])
            intensity = np.r_[intensity, more]
            # Stamps count nanoseconds, so no spell is shorter.
            values = np.r_[values, np.maximum(rng.standard_exponential(len(more)) / more, 1e-9)]
        count = int(np.searchsorted(np.cumsum(values), seconds, side="right"))
        waits.append(values[:count])
        paths.append(intensity[: count + 1])
        events += count
    data = Durations.from_events([np.cumsum(row) for row in waits], sessions, threshold)
    truth = {"true_intensity": np.concatenate([row[:-1] for row in paths])}
    tails = {"true_intensity": np.array([row[-1] for row in paths])}
    if data.credit is not None and data.tail_credit is not None:
        truth["true_variance"] = truth["true_intensity"] * data.credit
        tails["true_variance"] = tails["true_intensity"] * data.tail_credit
    return replace(data, covariates=truth, tail_covariates=tails)


def _intensities(
    params: HostParams, count: int, rng: np.random.Generator, last: float | None = None
) -> np.ndarray:
    levels = np.maximum(rng.standard_gamma(params["shape"], count + 1), 1e-100) / params["rate"]
    levels[0] = levels[0] if last is None else last
    return levels[np.cumsum(rng.random(count) < params["p"])]
