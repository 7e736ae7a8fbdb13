"""Scheduled events. Each kind adds three terms to the log variance, and a shock to the day's level.

    <kind>_lull exp(-until / 3 hours)
    + <kind> exp(-<kind>_kappa since) + <kind>_lasting exp(-<kind>_lasting_kappa since)

`until` and `since` are the seconds to the kind's next event and from its last. An event in closed
hours counts as at the next open. The shock is N(0, <kind>_sd^2): how one event differs from others.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.data.event_times import Placed, Times, as_text
from jaxvol.data.sessions import SECOND
from jaxvol.errors import DataError
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.models.tick_sv.binning.rows import Calendar

Given: TypeAlias = Times | Mapping[str, Times]
# As a model holds them: the times of the one kind `PLAIN`, or each kind with its times.
Announcements: TypeAlias = tuple[str, ...] | tuple[tuple[str, tuple[str, ...]], ...]
PLAIN = "announcement"
# The seconds from an event where there is none. Its effect is then nil.
NEVER = 1e9
# The market is calm for the hours before an event. A few events could not tell for how many.
_LULL_SECONDS = 10_800
_SPIKE_SECONDS, _LASTING_SECONDS = 300, 7200
_SINCE, _LULL, _HIT = "since ", "lull ", "hit "


def held(given: object) -> Announcements:
    """Check what a model was given, or had when it was saved."""
    if isinstance(given, tuple) and given and all(map(_is_pair, given)):
        given = dict(given)
    if not isinstance(given, Mapping):
        return as_text("announcements", () if given is None else given)
    for kind in given:
        if not isinstance(kind, str) or not kind:
            raise DataError(f"Name each kind of announcement by text, such as 'fed', not {kind!r}.")
    pairs = tuple(
        (kind, as_text(f"announcements[{kind!r}]", given[kind])) for kind in sorted(given)
    )
    for kind, times in pairs:
        if not times:
            raise DataError(f"announcements[{kind!r}] holds no time: give some, or leave it out.")
    return pairs


def _is_pair(entry: object) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2


def by_kind(announcements: Announcements) -> dict[str, tuple[str, ...]]:
    plain = tuple(each for each in announcements if isinstance(each, str))
    named = (each for each in announcements if not isinstance(each, str))
    return {PLAIN: plain} if plain else dict(named)


def parameters(kind: str, *, only_spike: bool) -> list[Parameter]:
    """Return a kind's parameters. Their priors are what lets a few events be enough."""
    spike = [
        Parameter(kind, "real", 1.0, ("Normal", 0.5, 1.5)),
        Parameter(f"{kind}_kappa", "positive", 1.0, ("LogNormal", 0, 0.7), 1 / _SPIKE_SECONDS),
    ]
    others = [
        Parameter(f"{kind}_lull", "real", 0.0, ("Normal", 0, 0.5)),
        Parameter(f"{kind}_lasting", "real", 1.0, ("Normal", 0.3, 0.8)),
        Parameter(
            f"{kind}_lasting_kappa", "positive", 1.0, ("LogNormal", 0, 0.8), 1 / _LASTING_SECONDS
        ),
        Parameter(f"{kind}_sd", "positive", 0.5, ("LogNormal", math.log(0.5), 0.6)),
    ]
    return spike if only_spike else spike + others


def vanishing(kind: str) -> dict[str, float]:
    """Return the values at which a kind's terms are nil."""
    nil = dict.fromkeys((kind, f"{kind}_lull", f"{kind}_lasting", f"{kind}_sd"), 0.0)
    return nil | {
        f"{kind}_kappa": 1 / _SPIKE_SECONDS,
        f"{kind}_lasting_kappa": 1 / _LASTING_SECONDS,
    }


def columns(announcements: Announcements, bins: Calendar) -> dict[str, np.ndarray]:
    """Return what the other functions read of some bins."""
    found, ends = {}, bins.ends
    for kind, times in by_kind(announcements).items():
        events = Placed.of(times, bins.sessions).after
        passed, padded = np.searchsorted(events, ends), np.r_[0, events, 0]
        since = np.where(passed > 0, (ends - padded[passed]) / SECOND, NEVER)
        until = np.where(passed < len(events), (padded[passed + 1] - ends) / SECOND, NEVER)
        found[_SINCE + kind] = np.maximum(since - bins.seconds / 2, 0.0)
        found[_LULL + kind] = np.exp(-(until + bins.seconds / 2) / _LULL_SECONDS)
        found[_HIT + kind] = since <= bins.seconds
    return found


def kinds_in(columns: Mapping[str, Numeric]) -> list[str]:
    return [name.removeprefix(_SINCE) for name in columns if name.startswith(_SINCE)]


def hits(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return which bins hold an event of each kind."""
    return {kind: columns[_HIT + kind] for kind in kinds_in(columns)}


def since_any(columns: Mapping[str, np.ndarray]) -> np.ndarray | float:
    """Return the seconds since the latest event of any kind."""
    each = [columns[_SINCE + kind] for kind in kinds_in(columns)]
    return np.min(each, axis=0) if each else NEVER


def effect(params: Params, columns: Mapping[str, Numeric], xp: ArrayLibrary) -> Numeric:
    """Return what the events add to the log variance."""
    total: Numeric = 0.0
    for kind in kinds_in(columns):
        own, since = {**vanishing(kind), **params}, columns[_SINCE + kind]
        total += own[f"{kind}_lull"] * columns[_LULL + kind]
        for part in (kind, f"{kind}_lasting"):
            total += own[part] * xp.exp(-own[f"{part}_kappa"] * since)
    return total


def shock(params: Params, columns: Mapping[str, Numeric], xp: ArrayLibrary) -> Numeric:
    """Return the variance that the events add to the day's level in each bin."""
    return sum(
        xp.where(columns[_HIT + kind], params.get(f"{kind}_sd", 0.0) ** 2, 0.0)
        for kind in kinds_in(columns)
    )
