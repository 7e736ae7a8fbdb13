"""What fits have settled for good, for assets that share their hours and so a clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.models.tick_sv.calibration import Calibration
from jaxvol.models.tick_sv.inferring.requests import Fitted
from jaxvol.models.tick_sv.measuring.settings import Settings
from jaxvol.models.tick_sv.regressors.announcements import Announcements
from jaxvol.models.tick_sv.regressors.covariates import Covariates


@saveable
@dataclass(frozen=True, eq=False)
class LiveAssets:
    """The fields of `Fitted`, and how ticks are screened. Arrays have a row for each asset.

    Attributes:
        level: The probability that a band holds.
        opens_late: Whether a stamp at an open ends a bar from before it.
        has_ties: Whether the fit's rows shared stamps. If not, a second such row is a repeat.
        spike_limits, ranges: How far a spike stands out, and a bar's usual range, in log price.
    """

    calibrations: tuple[Calibration, ...]
    terms: int
    announcements: Announcements
    params: dict[str, np.ndarray]
    has_centre: bool
    level: float
    opens_late: bool
    has_ties: np.ndarray
    spike_limits: np.ndarray
    ranges: np.ndarray
    covariates: Covariates | None = None

    def __len__(self) -> int:
        return len(self.calibrations)

    @cached_property
    def fitted(self) -> Fitted:
        settled = self.terms, self.announcements, self.covariates, self.params, self.has_centre
        return Fitted(self.calibrations, Settings.of(self.calibrations), *settled)

    @property
    def kind(self) -> str:
        return self.calibrations[0].source[0]

    @property
    def bin(self) -> int:
        return self.calibrations[0].sampling.bin

    @property
    def bar_lengths(self) -> np.ndarray:
        return self.fitted.settings.sampling.bar
