"""The TickCov model."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from jaxvol._util.arguments import check_flag, check_positive
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.progress import progress_bar
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import ConvergenceWarning, DataError, held_warnings, warn
from jaxvol.inference.devices import Placement, sessions_in
from jaxvol.inference.results.batch import Batch
from jaxvol.models.tick_cov.measuring.design import CovDesign
from jaxvol.models.tick_cov.measuring.halts import without_halts
from jaxvol.models.tick_cov.measuring.variances import Variances
from jaxvol.models.tick_cov.results import TickCovFit
from jaxvol.models.tick_cov.states.group import CovGroup
from jaxvol.models.tick_sv import TickSV
from jaxvol.reading import given
from jaxvol.realized.covariance.panel import Name, Panel, listed

# With fewer steps in all, the noise cannot be told from the correlations.
_FEWEST_STEPS = 20
# Two assets are copies if the sizes of their log returns agree to this many decimals.
_COPY_DECIMALS = 9


@dataclass(frozen=True, kw_only=True)
class TickCov:
    """Covariances of many assets from asynchronous, noisy ticks or bars.

    The log prices are martingales plus jumps plus noise. Their covariance per second is

        S(t) W exp(E(t)) W' S(t),

    where the diagonal S holds the assets' volatilities from TickSV, W W' is the sample's
    correlation, and each entry of the symmetric E is a level plus parts that move over weeks, from
    day to day and within the day. The Kalman likelihood, in which a step without a trade is a
    missing value, is that of Corsi, Peluso and Audrino (2015) and Shephard and Xiu (2017). Unlike
    theirs, it observes each step's mean price, and the covariance moves.

    Over 64 assets are fitted in groups that share a few factors, at a cost that is linear in them.

    Bands hold the uncertainty of the states and of the level, to first order.

    Args:
        step: Seconds over which ticks are averaged. By default the data choose it.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None and check_positive("step", self.step) < 1:
            raise DataError(f"step must be at least 1 second, not {self.step}.")

    def fit(
        self,
        panel: Mapping[Name, given.Source[Ticks]] | given.Unread,
        *,
        progress: bool = True,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> TickCovFit:
        """Fit two or more assets on their hours in common.

        Args:
            panel: For each name, what `estimate` takes; or the files or the frame of many assets
                that `read_panel` takes.
            **reading: The options of `read_ticks`, for what has not been read yet.
        """
        with progress_bar(None, "fitting", enabled=check_flag("progress", progress)):
            ticks = given.panel(panel, reading)
            # An asset that never moves at all stays in, to be refused by name.
            with held_warnings() as warnings:
                assets = Panel.of(ticks | without_halts(ticks), least=2)
                _refuse_copies(assets)
                fits = _volatilities(assets, device, dtype)
            for warning in warnings:
                warn(str(warning), type(warning))
            return self._fit(assets, fits, device, dtype)

    def _fit(self, assets: Panel, fits: Batch, device: DeviceLike, dtype: DTypeLike) -> TickCovFit:
        placement = Placement.for_job(self, sum(map(sessions_in, assets.ticks)), device, dtype)
        variances = Variances.of(fits, assets.sessions)
        design = CovDesign.choose(assets, variances, self.step)
        if assets.sessions.seconds.sum() < _FEWEST_STEPS * design.step:
            raise DataError(
                f"The hours in common hold fewer than {_FEWEST_STEPS} steps of {design.step:g} s: "
                "give more data."
            )
        samples = design.samples(assets.ticks, assets.sessions, variances)
        found = placement.each(CovGroup.fit, samples, placement.workers)
        groups, evidence = zip(*found, strict=True)
        where = placement.name, placement.dtype.name
        fit = TickCovFit(fits, assets.sessions, design, groups, evidence, *where)
        if not all(group.converged for group in groups):
            warn(fit.message, ConvergenceWarning)
        return fit


def _refuse_copies(panel: Panel) -> None:
    """Copies share their noise too, which would pass for the efficient price."""
    alike: dict[bytes, list[Hashable]] = {}
    constant = []
    for name, ticks in zip(panel.names, panel.ticks, strict=True):
        sizes = np.round(np.abs(np.diff(np.log(ticks.price))), _COPY_DECIMALS)
        if sizes.any():
            key = hashlib.sha256(ticks.time.tobytes() + sizes.tobytes()).digest()
            alike.setdefault(key, []).append(name)
        else:
            constant.append(name)
    faults = [f"The price of {name!r} never changes: leave it out." for name in constant] + [
        f"{' and '.join(map(repr, names))} are copies: keep only one of them."
        for names in alike.values()
        if len(names) > 1
    ]
    if faults:
        raise DataError(" ".join(faults))


def _volatilities(panel: Panel, device: DeviceLike, dtype: DTypeLike) -> Batch:
    """Fit TickSV to each asset, and raise if any gives no volatility."""
    assets = dict(zip(panel.names, panel.ticks, strict=True))
    fits = TickSV().fit_many(assets, device=device, dtype=dtype)
    if failed := [name for name, fit in fits.items() if fit.status == "failed"]:
        raise DataError(
            f"There is no volatility for {listed(failed)}, so leave that out. "
            f"{failed[0]!r}: {fits[failed[0]].message}"
        )
    return fits
