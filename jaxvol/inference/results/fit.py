"""The result of maximum likelihood."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self, Unpack

import jax
import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice
from jaxvol._util.progress import shown
from jaxvol.data.ticks import ReadOptions
from jaxvol.inference.contract import D, Residuals as Residuals
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import PathDraws
from jaxvol.inference.results.questions.intraday import Intraday
from jaxvol.inference.results.residual_tests import normal_scores, residual_tests
from jaxvol.inference.results.result import M
from jaxvol.inference.results.stationarity import doubt_of_fit
from jaxvol.inference.results.totals import doubt_of_total, may_be_far
from jaxvol.inference.task import Data, Task

_PATHS_A_CALL = 10
# Beyond this spread in unconstrained coordinates a normal approximation means nothing.
_WIDEST_SPREAD = 1.0
# The step, in those coordinates, of the central differences that give the parameters' slopes.
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Intraday[M, D]):
    """A model at one set of parameters.

    `status` is "converged", "boundary", "singular", "too_few_events", "not_converged",
    "failed", or "given" after `model.at`.

    Attributes:
        estimates: `params` as a dict.
        log_likelihood: The total, as a density of the data in the caller's units.
        covariance, robust_covariance: The inverse Hessian and the sandwich, in the order of
            `params`. None if the parameters were given.
        unidentified: Parameters at a boundary or in a flat direction. Their standard errors
            are infinite, and bands treat them as known.
    """

    estimates: dict[str, float]
    log_likelihood: float
    covariance: np.ndarray | None = None
    robust_covariance: np.ndarray | None = None
    unidentified: tuple[str, ...] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates, in the units of the data."""
        return pd.Series(self.estimates, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors from the Hessian: 0 for a fixed parameter, NaN after `model.at`."""
        return self._errors(self.covariance, "std_error")

    @property
    def robust_std_errors(self) -> pd.Series:
        """Sandwich standard errors, which also hold if the density is wrong."""
        return self._errors(self.robust_covariance, "robust_std_error")

    @property
    def _description(self) -> str:
        criteria = f"AIC {self.aic:,.1f}, BIC {self.bic:,.1f}"
        return f"log-likelihood {self.log_likelihood:,.3f}, {criteria}"

    def _estimates_table(self) -> pd.DataFrame:
        return pd.concat([self.params, self.std_errors], axis=1)

    def _doubt(self) -> str | None:
        """Return a reason beyond its status to distrust this fit, for a warning."""
        persistence = self.model._persistence(self.estimates, self.data)
        doubts = doubt_of_fit(persistence, self.nobs), self._doubt_of_total()
        return " ".join(filter(None, doubts)) or None

    def _doubt_of_total(self) -> str | None:
        """Run the filter only where the data alone leave it open whether the total is far off."""
        rough = self.model._rough_total(self.estimates, self.data)
        if rough is None or not may_be_far(rough):
            return None
        spans = self.model._sessions(self.data).grid(None)
        paths = self._estimate_plan(_PATHS_A_CALL, 0).paths
        with self._placement.active():
            sample = self.model._path_sampler(self.data, spans, smoothed=True)
            drawn = np.asarray(sample(self.estimates, jax.random.key(0), paths))
        return doubt_of_total(rough, drawn.mean(axis=0))

    def _errors(self, covariance: np.ndarray | None, label: str) -> pd.Series:
        errors = np.nan if covariance is None else np.sqrt(np.abs(covariance.diagonal()))
        vague = [name in self.unidentified for name in self.estimates]
        return pd.Series(np.where(vague, np.inf, errors), list(self.estimates), name=label)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Fixed parameters do not count."""
        return 2 * (len(self.estimates) - len(self.fixed)) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Fixed parameters do not count."""
        count = len(self.estimates) - len(self.fixed)
        return float(np.log(self.nobs)) * count - 2 * self.log_likelihood

    @shown("computing residuals")
    def residuals(self, kind: str = "standardized") -> pd.Series:
        """Return one-step residuals: "standardized", "uniform" (the PIT) or "normal" scores."""
        check_choice("kind", kind, ("standardized", "uniform", "normal"))
        with self._placement.active():
            residuals = self.model._residuals(self.estimates, self.data)
        values = residuals.standardized if kind == "standardized" else residuals.uniform
        if kind == "normal":
            values = normal_scores(values)
        return pd.Series(np.asarray(values, float), name="residual")

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Test the residuals: Ljung-Box on normal scores and their squares, and uniformity.

        Args:
            lags: Of the Ljung-Box tests: by default 20, or half of fewer than 40 residuals.
        """
        return residual_tests(self.residuals("uniform").to_numpy(), lags)

    def to_frame(self) -> pd.DataFrame:
        """Return each parameter's estimate and both standard errors."""
        columns = [self.params, self.std_errors, self.robust_std_errors]
        return pd.concat(columns, axis=1).rename_axis("parameter")

    @shown("applying the fit")
    def apply(self, data: Data[D], **reading: Unpack[ReadOptions]) -> Self:
        """Return these estimates, with their uncertainty, applied to other data.

        Whatever was settled from the fitted sample holds for them too, such as how ticks become
        events and where a recursion starts. `data` and `reading` are as in `Model.fit`.
        """
        model, data = self._carried_over(data, reading)
        return replace(
            model.at(self.estimates, data, device=self._placement.devices, dtype=self.dtype),
            fixed=self.fixed,
            covariance=self.covariance,
            robust_covariance=self.robust_covariance,
            unidentified=self.unidentified,
            error_settings=self._error_settings,
        )

    def _estimate_plan(self, draws: int, seed: int) -> PathDraws:
        if self.model._band == "parameters":
            return PathDraws([self.estimates], 1)
        return PathDraws([self.estimates] * -(-draws // _PATHS_A_CALL), _PATHS_A_CALL)

    def _plan(self, draws: int, seed: int) -> PathDraws:
        centre, paths, _ = plan = self._estimate_plan(draws, seed)
        if self.model._band == "state" or self.covariance is None:
            return plan
        return PathDraws(self._normal_draws(-(-draws // paths), seed), paths, centre)

    def _path_plan(self, draws: int, seed: int) -> PathDraws:
        plan = self._estimate_plan(draws, seed)
        count = -(-draws // plan.paths)
        if self.covariance is None:
            return PathDraws([self.estimates] * count, plan.paths)
        return PathDraws(self._normal_draws(count, seed), plan.paths)

    def _task(self) -> Task[D]:
        """Return a task that maps these parameters to and from unconstrained coordinates."""
        with self._placement.active():
            return Task.of(self.model, self.data)

    def _laplace(self, held: Collection[str]) -> tuple[Task[D], np.ndarray, np.ndarray]:
        """Return a task with some parameters held, and the unconstrained mode and covariance."""
        assert self.covariance is not None
        task = self._task()
        task.fixed = {name: self.estimates[name] for name in held}
        mode, free = task.from_params(self.estimates), task.free
        nudges, both = _NUDGE * np.eye(len(mode))[free], np.ix_(free, free)
        above, below = task.to_params(mode + nudges), task.to_params(mode - nudges)
        slopes = np.array([above[name] - below[name] for name in task.names])[free] / (2 * _NUDGE)
        size = np.abs(slopes).max(axis=1, keepdims=True, initial=1e-300)
        inverse, covariance = np.linalg.pinv(slopes / size) / size.T, np.zeros_like(self.covariance)
        covariance[both] = inverse @ self.covariance[both] @ inverse.T
        return task, mode, covariance

    def _normal_draws(self, count: int, seed: int) -> list[HostParams]:
        """Draw parameters from the normal approximation, made in unconstrained coordinates."""
        task, mode, covariance = self._laplace((*self.fixed, *self.unidentified))
        # Near zero a magnitude's likelihood is quartic, so a normal would be far too wide.
        is_small = self.params < 2 * self.std_errors
        small = [p.name for p in task.parameters if p.support == "magnitude" and is_small[p.name]]
        task.fixed |= {name: self.estimates[name] for name in small}
        free = task.free
        variances, axes = np.linalg.eigh(covariance[np.ix_(free, free)])
        noise = np.random.default_rng(seed).standard_normal((count, len(variances)))
        if count > len(variances):
            # Give so few draws exactly the mean and covariance that they stand for.
            noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(count)
        positions = np.tile(mode, (count, 1))
        # Unlike the axes themselves, the symmetric root does not turn with a rounding error.
        root = axes * np.sqrt(np.clip(variances, 0, _WIDEST_SPREAD**2)) @ axes.T
        positions[:, free] += noise @ root
        return pd.DataFrame(task.to_params(positions)).to_dict("records")
