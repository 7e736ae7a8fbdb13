"""Translating TickSV's records from version 1 of the saved format. See docs/saved-format.md."""

from dataclasses import replace
from types import SimpleNamespace as Old
from typing import cast

import numpy as np

from jaxvol._util.saving import migration
from jaxvol.data.sessions import NAT
from jaxvol.kernels.diurnal import spline_basis
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.binning.bins import Binning
from jaxvol.models.tick_sv.binning.changes import LastTick
from jaxvol.models.tick_sv.binning.jumps import Jumps
from jaxvol.models.tick_sv.binning.moves import KEPT, LastMoves
from jaxvol.models.tick_sv.binning.rows import ROLES, Calendar, Rows
from jaxvol.models.tick_sv.binning.running import across_assets
from jaxvol.models.tick_sv.calibrating.sampling import allowed_repeats, bar_length
from jaxvol.models.tick_sv.calibration import (
    ACTIVITY,
    PROXIES,
    SQUARES,
    Calibration,
    Drift,
    Noise,
    Proxy,
    Sampling,
)
from jaxvol.models.tick_sv.inferring.likelihood import Filtering
from jaxvol.models.tick_sv.live.assets import LiveAssets
from jaxvol.models.tick_sv.live.desk import Desk
from jaxvol.models.tick_sv.live.feed import Live
from jaxvol.models.tick_sv.live.progress import Minutes, Progress
from jaxvol.models.tick_sv.measuring.history import History
from jaxvol.models.tick_sv.measuring.sample import State
from jaxvol.models.tick_sv.measuring.settings import Measuring
from jaxvol.models.tick_sv.measuring.table import Table
from jaxvol.models.tick_sv.measuring.tracking import Walk
from jaxvol.models.tick_sv.model import TickSV
from jaxvol.models.tick_sv.results import TickSVFit, TickSVPosterior

# The columns of a version 1 span's rows, and the leaves of its state, by position.
_COLUMNS = "value shape floor local inflation passing lasting score jumped cut suspect change ticks"
_LEAVES = "marks sudden gradual smoothed plain sums gauge_sums walks noise extremes belief pushes"
# Its gauges' biases had variances over weeks, a day, hours and minutes. Hours were so many bins.
_HOURS = 60


@migration("Profile", "Gauge", "TickSV", "LiveDesk", "LiveEngine", "LiveSetup", "LiveSpan")
@migration("LivePast", "LiveTail", "LiveRows")
def _part(name: str, old: Old) -> Old:
    """These are translated with the result or the feed that holds them."""
    return old


@migration("TickSVFit", "TickSVPosterior")
def _result(name: str, old: Old) -> TickSVFit | TickSVPosterior:
    """A result of its own sample is calibrated again. One that was applied keeps what it had."""
    options, ticks = dict(vars(old.model)), old.data
    profile = options.pop("_profile", None)
    is_basic = profile is None or profile.source is None
    model = TickSV(**options, _is_basic=is_basic)
    if is_basic or profile.last_close in (None, ticks.sessions.close[-1]):
        model = cast(TickSV, model._calibrated_on(ticks).model)
    else:
        params = vars(old).get("estimates") or {k: x.mean() for k, x in old.draws.items()}
        calibration = _calibration(old.model, params, bar_length(ticks), allowed_repeats(ticks))
        model = replace(model, _calibration=calibration)
    old.model = model
    return (TickSVFit if name == "TickSVFit" else TickSVPosterior)(**vars(old))


def _calibration(model: Old, params: dict[str, float], bar: int, repeats: int) -> Calibration:
    """Translate a profile. The noise and the proxies' biases are learnt as the ticks come."""
    old, step, short, proxies = model._profile, model.step, model.step, {}
    for gauge in sorted(old.gauges, key=lambda each: each.precision):
        name = SQUARES if gauge.name.startswith(SQUARES) else gauge.name
        short = int(gauge.name.split()[-2]) if name == SQUARES else short
        weeks, day, hours, minutes = gauge.drift
        start = float(np.mean(np.log(gauge.variance)))
        bias = Drift(start, weeks + day, hours / _HOURS, day if name in ACTIVITY else day / _HOURS)
        exposure = gauge.exposure / 2 if name == SQUARES else gauge.exposure
        numbers = gauge.loading, gauge.typical, exposure, bias, gauge.scatter, minutes
        proxies[name] = Proxy(name, *numbers, gauge.precision)
    slots = len(old.pattern) or 1
    curve = equations.curve(params, spline_basis((np.arange(slots) + 0.5) / slots, model.diurnal))
    level = old.last_history if old.last_close is not None else params["mu"]
    return Calibration(
        old.source,
        Sampling(
            bar, old.block, (step, short), ((step / 10, 0.0), (short / 10, 0.0)), repeats, 1.0
        ),
        Noise(leak=2 / step),
        level,
        bins=vars(old).get("learnt_from", 0),
        proxies=tuple(proxies.values()),
        own_share=old.anchor_share,
        curve=tuple(np.broadcast_to(curve, slots).tolist()),
        pattern=old.pattern or (0.0,),
        weekdays=old.weekdays or Calibration.weekdays,
        jump_rate=old.jump_level,
        jump_square=old.jump_square or float(np.exp(level)) * 30 * old.block,
    )


@migration("Live")
def _live(name: str, old: Old) -> Live:
    desks = []
    for position, desk in enumerate(old._desks):
        own = np.flatnonzero(old._places[0] == position).tolist()
        jumps = Jumps.of([(own.index(k), a, b, c, x) for k, a, b, c, x in old._jumps if k in own])
        assets, pending = _assets(desk.engine), desk.pending
        rows = Rows(pending.time, pending.lane, dict(zip(ROLES, pending.values, strict=True)))
        clock = desk.sessions, desk.latest, old._stamps_start or None, desk.until, rows, desk.is_fed
        desks.append(Desk(assets, _progress(desk, assets, jumps), *clock))
    kept = {name: vars(old)[name] for name in ("_symbols", "_counts", "_bookmark")}
    return Live(tuple(desks), old._names, old._places, **kept)


def _assets(engine: Old) -> LiveAssets:
    setup, tail, calibrations = engine.setup, engine.tail, []
    for asset, model in enumerate(setup.models):
        params = {name: float(x[0, asset]) for name, x in setup.params.items()}
        repeated = 1 - (tail.prices[asset] + 1) / (tail.rows[asset] + 2)
        repeats = max(int(np.ceil(-12 / np.log(repeated))), 3)
        calibration = _calibration(model, params, int(setup.bar_lengths[asset]), repeats)
        source = calibration.source or (setup.kind, None, engine.span.sessions.length)
        calibrations.append(replace(calibration, source=source))
    first = 0 if setup.has_centre else 1
    return LiveAssets(
        tuple(calibrations),
        setup.models[0].diurnal,
        setup.models[0].announcements,
        {name: x[first:].T for name, x in setup.params.items()},
        setup.has_centre,
        engine.level,
        setup.opens_late,
        setup.has_ties,
        setup.spike_limits,
        ranges=setup.spike_limits / 10,
    )


def _progress(desk: Old, assets: LiveAssets, jumps: Jumps) -> Progress:
    engine, count = desk.engine, len(assets)
    span, past, tail = engine.span, engine.span.past, engine.tail
    bins = Calendar.of(span.sessions, assets.bin).of_segments(span.index, span.index)
    bins, opened = bins.part(slice(span.done)), int(span.sessions.open[span.index])
    old = Old(
        **dict(zip(_COLUMNS.split(), span.rows[: bins.size].transpose(1, 2, 0), strict=False))
    )
    season, is_seen = assets.fitted.settings.season(bins), old.shape > 0
    levels, fresh = (
        np.log(old.local) - season,
        across_assets(*map(Measuring.fresh, assets.calibrations)),
    )
    has_history = past.weight.all(axis=1)
    history = np.where(
        has_history, (past.total / np.maximum(past.weight, 1e-300)).mean(axis=1), fresh.history.mean
    )

    def in_each_bin(values: np.ndarray) -> np.ndarray:
        return np.repeat(values[:, None], bins.size, axis=1)

    zero, has_moved = np.zeros_like(old.value), np.maximum.accumulate(old.ticks > 0, axis=1)
    table = Table(
        value=old.value / old.local,
        shape=old.shape,
        floor=old.floor / old.local,
        log_local=np.log(old.local),
        constant=zero,
        bias=old.passing + old.lasting,
        fading=zero,
        suspect=old.suspect,
        noise=zero,
        change=np.where(old.ticks > 0, old.change, np.nan),
        score=old.score,
        jumped=old.jumped,
        history=in_each_bin(history),
        has_history=in_each_bin(has_history),
        recent=in_each_bin(past.recent),
        jump_rates=in_each_bin(past.jump_means),
        has_moved=has_moved,
        is_frozen=zero > 0,
    )
    level = Walk._make([np.where(is_seen.any(axis=1), levels[:, -1], history), np.full(count, 0.1)])
    today = np.where(is_seen, levels, 0.0).sum(axis=1), is_seen.sum(axis=1).astype(float)
    known = History._make(
        [level, *today, past.total, past.weight, history, past.recent, past.jump_means]
    )
    measuring = Measuring(
        fresh.returns._replace(level=level), fresh.proxies, known, has_moved[:, -1]
    )

    # The old state came in groups of assets, each with its own leaves.
    names, draws = _LEAVES.split(), len(engine.setup.params["mu"])
    leaves = {name: engine.state[k :: len(names)] for k, name in enumerate(names)}
    belief, terms = (
        np.concatenate([x.reshape(*x.shape[:-1], draws, -1) for x in leaves[name]], axis=-1)
        for name in ("belief", "pushes")
    )
    wanted = np.s_[:count, 0 if assets.has_centre else 1 :]
    filtering = Filtering._make(
        [belief.transpose(3, 2, 0, 1)[wanted], *(x.T[wanted] for x in terms)]
    )
    in_segment = np.where(tail.time > 0, opened, NAT)
    tick = LastTick(
        in_segment,
        np.nan_to_num(tail.price, nan=1.0),
        tail.time,
        tail.stood_since,
        0 * tail.time,
        in_segment,
    )
    binning = Binning.fresh(count)._replace(
        tick=tick, moves=_moves(np.concatenate(leaves["gradual"])[:count])
    )
    start, seconds, band = desk.last
    return Progress(
        opened,
        State(binning, measuring),
        filtering,
        table,
        tail.raw,
        np.zeros(2, np.int64),
        engine.records.astype(np.int64),
        desk.day_variance,
        Minutes(start, seconds, band.T),
        jumps,
        np.zeros((count, len(PROXIES)), np.int64),
    )


def _moves(totals: np.ndarray) -> LastMoves:
    """Return the latest moves, from running totals of their sizes, gradual parts and seconds."""
    moves = np.diff(totals[:, :3])
    size, gradual, seconds = np.pad(moves, ((0, 0), (0, 0), (KEPT - moves.shape[2], 0))).swapaxes(
        0, 1
    )
    usual = seconds.sum(axis=1, keepdims=True) / np.maximum(
        (seconds > 0).sum(axis=1, keepdims=True), 1
    )
    square, capped = (x**2 / np.maximum(seconds + usual, 1.0) for x in (size, gradual))
    return LastMoves(np.zeros(size.shape, np.int64), size, seconds, size - gradual, square, capped)
