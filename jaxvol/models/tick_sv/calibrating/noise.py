"""Learning how large the noise is, how it follows the variance, and how it drifts."""

import numpy as np

from jaxvol.models.tick_sv.binning.bins import Bins
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibrating import drifts
from jaxvol.models.tick_sv.calibrating.drifts import CAUTION, Means
from jaxvol.models.tick_sv.calibration import Drift, Noise
from jaxvol.models.tick_sv.measuring.returns import FromReturns

# No sample shows that the noise is constant: the least variance of its step in a bin and a night.
_LEAST_PER_BIN, _LEAST_PER_NIGHT = 1e-8, 1e-4
# A bin's returns count as at most this many times as wild as the bins before them.
_WILDEST = 10.0
# Noise that seems negative, as a lagging price's does, hides at most this share of the variance.
_MOST_HIDDEN = 0.5


def unknown_noise(bins: Bins) -> Noise:
    """Return the calibration of a noise that is yet to be measured."""
    return Noise(float(bins.returns.info_vn.sum() / bins.returns.info_vv.sum()))


def learn_noise(bins: Bins, first: FromReturns, calendar: Calendar) -> Noise:
    """Return the noise's calibration, given a first measurement of one asset's bins."""
    sums, local = bins.returns, np.asarray(first.local[0])
    gross = ratio(sums.signal, sums.info_vv)[0]
    leak, usual_leak = ratio(sums.info_vn, sums.info_vv)[0], unknown_noise(bins).leak
    information = np.maximum(sums.info_nn[0] - leak * sums.info_vn[0], 0.0)
    noise = ratio(sums.noise[0] - leak * sums.signal[0], information)  # (7)
    working = ratio(sums.working, sums.info_vv)[0]
    scale = (local + leak * np.maximum(first.noise[0], 0.0)) / (1 + working)
    scale = np.maximum(scale, ratio(sums.squares[0], sums.number[0]) / _WILDEST)
    weight = information / scale**2
    if not weight.sum() > 0:
        return Noise(usual_leak)

    proportional = max(
        _slope(noise, gross - leak * noise, local, weight), -_MOST_HIDDEN / leak.max()
    )
    rest = noise - proportional * (gross - leak * noise)
    weight = weight / (1 + leak * proportional) ** 2
    mean = np.average(rest, weights=weight)
    unit = local / usual_leak + max(mean, 0.0)
    errors, precision = (rest - mean) / unit, weight * unit**2
    days = Means.of(errors, precision, calendar)
    per_bin, per_night = drifts.steps(
        drifts.hourly(errors, precision, calendar), days, calendar, CAUTION
    )
    steps = max(per_bin, _LEAST_PER_BIN), max(per_night, _LEAST_PER_NIGHT)
    drift = Drift(float(mean), days.spread(CAUTION) + 1 / float(precision.sum()), *steps)
    return Noise(usual_leak, proportional, drift)


def _slope(noise: np.ndarray, net: np.ndarray, local: np.ndarray, weight: np.ndarray) -> float:
    """Return the noise's slope on the variance. All of it is proportional, unless shown otherwise.

    That is judged by the bins that were expected to be calm against the others (Wald's estimator).
    """
    noise_total, total = (np.sum(weight * local * x) for x in (noise, net))
    is_wild = local > np.median(local[weight > 0])
    totals = np.array([np.bincount(is_wild, weight * x, 2) for x in (noise, net, 1.0)])
    whole = float(ratio(noise_total, total))
    (noise_rise,), (variance_rise,) = np.diff(ratio(totals[:2], totals[2]))
    if not (totals[1:] > 0).all() or not (expected := whole * variance_rise):
        return whole
    constant = 1 - noise_rise / expected
    variance = np.sum(1 / totals[2]) / expected**2
    certain = max(1 - CAUTION**2 * variance / constant**2, 0.0)
    return whole * (1 - float(np.clip(constant * certain, 0.0, 1.0)))
