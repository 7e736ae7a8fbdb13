"""What a panel's fits lend to an asset: priors for its parameters, and a usual calibration."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.inference.parameters import Lent, Parameter
from jaxvol.models.tick_sv.calibration import PROXIES, Calibration, Usual

# An asset's level is its own: even one day tells it, and a panel may hold any mix of levels.
_NOT_LENT = ("mu",)


@saveable
@dataclass(frozen=True)
class Panel:
    """A panel's population.

    Attributes:
        priors: Each parameter's name, with its `Parameter.lent`.
        usual: The mean calibration of the assets of each kind of price, hours and bin.
    """

    priors: tuple[tuple[str, Lent], ...]
    usual: tuple[Usual, ...]

    @classmethod
    def of(cls, priors: dict[str, Lent], calibrations: Sequence[Calibration]) -> "Panel":
        kinds = Counter(each.market for each in calibrations)
        alike = ([x for x in calibrations if x.market == kind] for kind, _ in kinds.most_common())
        lent = tuple(pair for pair in priors.items() if pair[0] not in _NOT_LENT)
        return cls(lent, tuple(map(_usual, alike)))

    def lend(self, parameters: Sequence[Parameter], seconds: float) -> list[Parameter]:
        """Give parameters these priors. The time-of-day curve needs the commonest hours."""
        has_hours = seconds == self.usual[0].market[1]
        priors = {name: x for name, x in self.priors if has_hours or "diurnal" not in name}

        return [p._replace(lent=priors.get(p.name)) for p in parameters]


def _usual(alike: Sequence[Calibration]) -> Usual:
    def mean(name: str) -> tuple[float, ...]:
        return tuple(np.mean([getattr(each, name) for each in alike], axis=0).tolist())

    proxies = []
    for name in PROXIES:
        if used := [x for each in alike for x in each.proxies if x.name == name]:
            loading = float(np.median([x.loading for x in used]))
            proxies.append((name, loading, sum(x.precision for x in used) / len(alike)))
    own_share = float(np.mean([each.own_share for each in alike]))
    seasons = mean("curve"), mean("pattern"), mean("weekdays")
    return Usual(alike[0].market, *seasons, tuple(proxies), own_share)
