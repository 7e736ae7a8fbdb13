"""Measuring a sample's bins while its calibration is still being learnt."""

from dataclasses import replace

import numpy as np

from jaxvol.errors import DataError
from jaxvol.models.tick_sv.binning.bins import Bins
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibrating.noise import learn_noise, unknown_noise
from jaxvol.models.tick_sv.calibration import Calibration, Sampling
from jaxvol.models.tick_sv.measuring import table
from jaxvol.models.tick_sv.measuring.returns import FromReturns
from jaxvol.models.tick_sv.measuring.settings import Measuring, Settings
from jaxvol.models.tick_sv.measuring.table import Output


def measured(bins: Bins, calendar: Calendar, calibration: Calibration) -> Output:
    """Return what one asset's bins give at a calibration."""
    state, settings = Measuring.fresh(calibration), Settings.of([calibration])
    return table.update(state, bins, calendar, settings, smoothed=True)[1]


def returns_at(bins: Bins, calendar: Calendar, calibration: Calibration) -> FromReturns:
    """Return the part of `measured` that needs no proxy."""
    state, settings = Measuring.fresh(calibration), Settings.of([calibration])
    return table.of_returns(state, bins, calendar, settings)


def with_noise(
    bins: Bins, calendar: Calendar, sampling: Sampling
) -> tuple[Calibration, FromReturns]:
    """Return a calibration that knows only the returns and their noise, and what it gives."""
    sums = bins.returns
    if not sums.moved.any():
        raise DataError("Apart from jumps, the price never changes: give more data.")
    level = float(np.log(sums.squares.sum() / sums.number.sum()))
    moving = float(sums.moved.sum() / sums.number.sum())
    first = Calibration(("", None, 0.0), sampling, unknown_noise(bins), level, moving=moving)
    rough = returns_at(bins, calendar, first)
    second = replace(first, noise=learn_noise(bins, rough, calendar))
    return second, returns_at(bins, calendar, second)
