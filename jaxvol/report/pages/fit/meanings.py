"""Each parameter of the intraday models in a line, as half-lives and percentages."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior

# A sentence for the parameters whose names match each pattern. It is made from the value.
_Lines = dict[str, Callable[[np.float64], str]]
_Params = Mapping[str, np.float64]

_UNITS = (("hours", 3600), ("minutes", 60))
_NEGLIGIBLE = 1e-4
_CURVE = "A term of the curve over the time of day."


def meanings(result: Fit | Posterior, params: pd.Series | None = None) -> list[str]:
    """Return a line for each parameter, at its estimate or in `params`; empty if unknown."""
    # By name, so that a report imports no model but its own.
    names = (kind.__name__ for kind in type(result.model).__mro__)
    family = next((_FAMILIES[name] for name in names if name in _FAMILIES), None)
    given = result.params if params is None else params
    values = {str(name): np.float64(value) for name, value in given.items()}
    lines = {} if family is None else family(values, getattr(result.data, "sessions", None))

    def line(name: str) -> str:
        pattern = next((pattern for pattern in lines if re.fullmatch(pattern, name)), None)
        text = "" if pattern is None else lines[pattern](values[name])
        return f"{text} It was held fixed.".strip() if name in result.fixed else text

    with np.errstate(all="ignore"):  # A fit at a boundary may have a half-life without end.
        return [line(name) for name in values]


def _rounded(value: float) -> str:
    """Write two digits or a whole number, and powers of ten only for the extremes."""
    return f"{value:,.0f}" if 10 <= abs(value) < 1e6 else f"{value:.2g}"


def _percent(share: float) -> str:
    return "0%" if abs(share) < _NEGLIGIBLE else f"{_rounded(100 * share)}%"


def _size(log_variance: float) -> str:
    """Say by how much a step in the log variance moves the volatility."""
    return _percent(abs(np.expm1(log_variance / 2)))


def _moves(log_variance: float, what: str = "volatility") -> str:
    return f"{'raises' if log_variance > 0 else 'lowers'} {what} by {_size(log_variance)}"


def _half_life(rate: float, sessions: Sessions | None) -> str:
    """Say how long it takes to halve what fades at a rate per second."""
    time = np.log(2) / rate
    if sessions is None:
        return f"{_rounded(time)} units of time"
    units = (("sessions", sessions.open_seconds), *_UNITS)
    name, seconds = next((unit for unit in units if time >= 2 * unit[1]), ("seconds", 1))
    return f"{_rounded(time / seconds)} {name}"


def _fading(persistence: float, steps: str) -> str:
    """Say how soon a shock halves, if so much of it outlasts each step."""
    if abs(persistence) >= 1:
        return "never fades"
    return f"halves in {_rounded(np.log(0.5) / np.log(abs(persistence)))} {steps}"


def _level(log_variance: float, sessions: Sessions | None) -> str:
    if sessions is None:
        return "The mean of the log variance in a unit of time."
    volatility = _percent(np.sqrt(np.exp(log_variance) * sessions.year_seconds))
    return (
        f"The base level of volatility is {volatility} a year, before the time of day and swings."
    )


def _tick_sv(params: _Params, sessions: Sessions | None) -> _Lines:
    session = 1.0 if sessions is None else sessions.open_seconds
    rise = "A price rise of one standard deviation"
    # A jump's effect is the parameter times log(1 + its square / the variance of ten bins).
    jump = "A jump as large as the usual move over ten minutes, or ten longer bars,"
    return {
        "mu": lambda v: _level(v, sessions),
        "persistence": lambda v: (
            f"A session keeps {_percent(v)} of recent sessions' excess volatility."
        ),
        "day_sd": lambda v: f"A session's volatility surprises by about {_size(v)}.",
        "kappa": lambda v: f"Slow swings of volatility halve in {_half_life(v, sessions)}.",
        "factor_sd": lambda v: f"Slow swings move volatility by about {_size(v)}.",
        "shift_rate": lambda v: (
            f"Volatility shifts abruptly {_rounded(v * session)} times a session."
        ),
        "shift_mean": lambda v: f"The typical shift {_moves(v)}.",
        "shift_sd": lambda v: f"Shifts differ from that by about {_size(v)}.",
        "burst_sd": lambda v: (
            f"Bursts of one minute or bar move volatility by about {_size(v)}."
            if v > _NEGLIGIBLE
            else "No bursts of one minute or bar stand out from the error of measuring them."
        ),
        r"diurnal\d+": lambda v: _CURVE,
        "history_bias": lambda v: (
            f"The measure of past sessions runs {_size(v)} too {'high' if v > 0 else 'low'}."
        ),
        "carry": lambda v: f"A session opens with {_percent(v)} of the last one's closing swing.",
        "fast_kappa": lambda v: f"Fast swings of volatility halve in {_half_life(v, sessions)}.",
        "fast_sd": lambda v: f"Fast swings move volatility by about {_size(v)}.",
        "leverage": lambda v: f"{rise} {_moves(v)}, as a slow swing.",
        "fast_leverage": lambda v: f"{rise} {_moves(v)}, as a fast swing.",
        "jump_effect": lambda v: f"{jump} {_moves(v * np.log(2))}, as a slow swing.",
        "fast_jump_effect": lambda v: f"{jump} {_moves(v * np.log(2))}, as a fast swing.",
        **_events(params, sessions),
        ".*_effect": lambda v: f"One more unit of this covariate {_moves(v)}.",
    }


def _events(params: _Params, sessions: Sessions | None) -> _Lines:
    """Explain the terms of each kind of announcement. Only the plain kind may lack a lull."""
    named = [name.removesuffix("_lull") for name in params if name.endswith("_lull")]
    terms: _Lines = {
        "": lambda v: f"The spike at such an event {_moves(v)}.",
        "_kappa": lambda v: f"The spike halves in {_half_life(v, sessions)}.",
        "_lull": lambda v: f"Just before it, the wait {_moves(v)}.",
        "_lasting": lambda v: f"Its lasting part {_moves(v)}.",
        "_lasting_kappa": lambda v: f"That part halves in {_half_life(v, sessions)}.",
        "_sd": lambda v: f"One event's effect differs from the usual by about {_size(v)}.",
    }
    kinds = ["announcement", *named]
    return {re.escape(kind) + end: line for kind in kinds for end, line in terms.items()}


def _spd(params: _Params, sessions: Sessions | None) -> _Lines:
    def spread(suffix: str) -> float:
        return params[f"sigma{suffix}"] / np.sqrt(2 * params[f"kappa{suffix}"])

    waits = "the time between trades"
    unit = "units of time" if sessions is None else "seconds"
    return {
        "mu": lambda v: _level(v, sessions),
        "kappa": lambda v: f"Swings of volatility halve in {_half_life(v, sessions)}.",
        "sigma": lambda v: f"Swings move volatility by about {_size(spread(''))}.",
        "day_sd": lambda v: f"Sessions differ in volatility by about {_size(v)}.",
        "mu_trade": lambda v: f"The base level of {waits} is {_rounded(np.exp(v))} {unit}.",
        "kappa_trade": lambda v: f"Swings of {waits} halve in {_half_life(v, sessions)}.",
        "sigma_trade": lambda v: (
            f"Swings move {waits} by about {_percent(np.expm1(spread('_trade')))}."
        ),
        "rho": lambda v: f"Shocks to volatility and to {waits} have a correlation of {v:.2f}.",
        "shape": lambda v: f"One wait for a trade varies by {_percent(v**-0.5)} of its mean.",
        r"diurnal\d+|a[12]": lambda v: _CURVE,
        r"diurnal_trade\d+|a[34]": lambda v: f"A term of the curve of {waits} over the day.",
    }


_DURATION_LINES: _Lines = {
    "gamma": lambda v: "The shape of the Weibull errors: below 1, events bunch together.",
    "shape": lambda v: f"A duration varies by {_percent(v**-0.5)} of what was expected.",
    "kappa": lambda v: "The shape of the Burr errors: the lower, the more very short durations.",
    "sigma2": lambda v: "The tail of the Burr errors: the higher, the more very long durations.",
    "df": lambda v: "The errors' degrees of freedom: the fewer, the more extreme durations.",
    "initial": lambda v: "Where the expected duration starts in each series.",
    "coef_.*": lambda v: "The effect of one unit of this covariate.",
}


def _acd(params: _Params, sessions: Sessions | None) -> _Lines:
    lags = {name: value for name, value in params.items() if re.fullmatch(r"(alpha|beta)\d+", name)}
    is_first_order = lags.keys() == {"alpha1", "beta1"}
    fading = f" A shock {_fading(sum(lags.values()), 'events')}." if is_first_order else ""
    return _DURATION_LINES | {
        "omega.*": lambda v: "The constant part of the expected duration.",
        "alpha1(_.*)?": lambda v: f"The last duration has a weight of {_percent(v)} in the next.",
        "beta1(_.*)?": lambda v: f"What was expected of it has a weight of {_percent(v)}.{fading}",
        "alpha.*": lambda v: f"An earlier duration has a weight of {_percent(v)}.",
        "beta.*": lambda v: f"An earlier expectation has a weight of {_percent(v)}.",
        "a[12]": lambda v: _CURVE,
    }


def _log_acd(params: _Params, sessions: Sessions | None) -> _Lines:
    def first_lag(phi: np.float64) -> str:
        fading = "" if "phi2" in params else f" A shock {_fading(phi, 'events')}."
        return f"The last log duration has a weight of {_percent(phi)} in the next.{fading}"

    return _DURATION_LINES | {
        "phi1": first_lag,
        r"phi\d+": lambda v: f"An earlier log duration has a weight of {_percent(v)}.",
        r"theta\d+": lambda v: f"An earlier surprise has a weight of {_percent(v)}.",
        "nu0": lambda v: "The constant part of the expected log duration.",
        "nu.*": lambda v: _CURVE,
        "var_nu0": lambda v: "The log of the constant part of the surprises' variance.",
        "var_nu.*": lambda v: "A term of the curve of the surprises' variance over the day.",
        r"alpha\d+": lambda v: (
            f"A squared surprise has a weight of {_percent(v)} in that variance."
        ),
        r"beta\d+": lambda v: f"Its own earlier value has a weight of {_percent(v)}.",
    }


def _cpd(params: _Params, sessions: Sessions | None) -> _Lines:
    unit = "units of time" if sessions is None else "seconds"
    return {
        "shape": lambda v: f"A new rate of events varies by {_percent(v**-0.5)} of the mean rate.",
        "rate": lambda v: (
            f"At the mean rate, events are {_rounded(v / params['shape'])} {unit} apart."
        ),
        "p": lambda v: (
            f"The rate changes at {_percent(v)} of events, or once in {_rounded(1 / v)}."
        ),
    }


def _skellam(params: _Params, sessions: Sessions | None) -> _Lines:
    return {
        "omega": lambda v: f"At the base level a change is about {_rounded(np.exp(v / 2))} ticks.",
        "alpha": lambda v: f"A surprise of one unit of the score {_moves(v)}.",
        "phi": lambda v: f"A shock to volatility {_fading(v, 'changes')}.",
        "theta": lambda v: (
            f"The next change {'repeats' if v > 0 else 'undoes'} {_percent(abs(v))} of a surprise."
        ),
        "pi": lambda v: f"{_percent(v)} of the changes are zero whatever the volatility.",
        r"diurnal\d+": lambda v: _CURVE,
        "duration_.*": lambda v: "A term of the curve in the time since the last trade.",
    }


_FAMILIES: dict[str, Callable[[_Params, Sessions | None], _Lines]] = {
    "TickSV": _tick_sv,
    "SPD": _spd,
    "ACD": _acd,
    "TACD": _acd,
    "LogACD": _log_acd,
    "CPD": _cpd,
    "SkellamGAS": _skellam,
}
