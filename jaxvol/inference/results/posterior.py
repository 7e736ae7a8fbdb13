"""The result of sampling."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_count, check_flag, check_seed
from jaxvol._util.compat import inference_data
from jaxvol._util.progress import progress_bar, shown
from jaxvol.data.sessions import Step
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError
from jaxvol.inference.contract import D
from jaxvol.inference.results.bands import PathDraws
from jaxvol.inference.results.mixing import mixing
from jaxvol.inference.results.questions.intraday import Intraday
from jaxvol.inference.results.result import M
from jaxvol.inference.results.stationarity import doubt_of_draws
from jaxvol.inference.task import Data

_MAX_R_HAT = 1.01
_MIN_ESS = 400
# Beyond this shape of their tail, no practical number of importance weights gives sound means.
MAX_PARETO_K = 0.7
_STATIONARITY_DRAWS = 200
# ArviZ needs four draws in a chain, and a lone chain is halved.
_FEWEST_FOR_DIAGNOSTICS = 8
_MAX_POINTWISE_BYTES = 2**31


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Intraday[M, D]):
    """Draws of a model's parameters. Its bands join parameter and state uncertainty.

    `status` is "converged", "doubtful" if a diagnostic failed or many draws are not stationary,
    or "prior" after `sample_prior`.

    Attributes:
        draws: Each parameter's draws, `(chains, draws)`.
        stats: The sampler's record of each draw, under ArviZ's names.
        method: "nuts", "hmc" or "importance".
        pareto_k, effective_draws: For importance sampling only, the shape of the weights' tail
            and how many independent draws these are worth. Its draws are resampled, so some
            repeat, and its chains are only a shape.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    method: str = "nuts"
    pareto_k: float | None = None
    effective_draws: float | None = None

    @property
    def params(self) -> pd.Series:
        """The posterior means."""
        return pd.Series({name: d.mean() for name, d in self.draws.items()}, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The posterior standard deviations."""
        return pd.Series({name: d.std() for name, d in self.draws.items()}, name="std_error")

    @property
    def divergences(self) -> int:
        """The number of kept steps whose trajectory diverged."""
        return int(np.sum(self.stats.get("diverging", 0)))

    def to_frame(self) -> pd.DataFrame:
        """Return each parameter's mean, deviation, 90% interval, bulk and tail ESS, and R-hat.

        After importance sampling the bulk ESS is `effective_draws`, and the other two are NaN.
        """
        rows = {}
        for name, draws in self.draws.items():
            row = dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.nan)
            if name not in self.fixed and self.effective_draws is not None:
                row["ess_bulk"] = self.effective_draws
            elif name not in self.fixed and draws.shape[1] >= _FEWEST_FOR_DIAGNOSTICS:
                row = mixing(draws)
            rows[name] = row
        return self._estimates_table().join(pd.DataFrame.from_dict(rows, orient="index"))

    def to_arviz(self, *, log_likelihood: bool = True, paths: Step | None = None) -> Any:
        """Return the draws for ArviZ: `InferenceData` before its version 1, then `DataTree`.

        Args:
            log_likelihood: Whether to add each observation's log density given its past, which
                `loo` and `compare` need. It takes 8 bytes for each draw and observation.
            paths: An interval, such as "30min". It adds `volatility`, a path for each draw as
                `paths` gives them, along the dimension `time`, which is in UTC.
        """
        groups = {"posterior": {k: d for k, d in self.draws.items() if k not in self.fixed}}
        if self.stats:
            groups["sample_stats"] = self.stats
        if check_flag("log_likelihood", log_likelihood):
            groups["log_likelihood"] = {"obs": self._pointwise()}
        if paths is None:
            return inference_data(groups)
        count = int(np.prod(self._shape))
        drawn = self._volatility_paths(paths, self._plan(count, 0), count, 0, "truth")
        groups["posterior"]["volatility"] = drawn.to_numpy().T.reshape(*self._shape, -1)
        times = {"time": drawn.index.tz_convert(None).to_numpy()}
        return inference_data(groups, coords=times, dims={"volatility": ["time"]})

    @shown("simulating")
    def predictive(self, draws: int = 20, *, seed: int = 0) -> list[D]:
        """Simulate one data set like the fitted one for each of `draws` parameter draws."""
        draws = check_count("draws", draws)
        seeds = np.random.SeedSequence(check_seed(seed)).generate_state(draws) >> 1
        with self._placement.active():
            pairs = zip(self._thinned(draws), seeds.tolist(), strict=True)
            return [self.model._replicate(params, self.data, each) for params, each in pairs]

    @shown("applying the posterior")
    def apply(self, data: Data[D], **reading: Unpack[ReadOptions]) -> Self:
        """Return these draws of the parameters, applied to other data as `Fit.apply` does."""
        model, data = self._carried_over(data, reading)
        fit = model.at(self._thinned(1)[0], data, device=self._placement.devices, dtype=self.dtype)
        moved = replace(self, model=fit.model, data=fit.data, nobs=fit.nobs, device=fit.device)
        return replace(moved, error_settings=self._error_settings)

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self.draws.values())).shape

    @property
    def _description(self) -> str:
        chains, draws = self._shape
        if self.pareto_k is not None:
            return f"{chains * draws:,} draws by importance sampling, Pareto k {self.pareto_k:.2f}"
        if "acceptance_rate" not in self.stats:
            return f"{chains * draws:,} draws"
        return (
            f"{chains} chains of {draws:,} {self.method.upper()} draws, {self.divergences} "
            f"divergences, mean acceptance {self.stats['acceptance_rate'].mean():.2f}"
        )

    def _estimates_table(self) -> pd.DataFrame:
        rows = {}
        for name, draws in self.draws.items():
            low, high = np.quantile(draws, [0.05, 0.95])
            rows[name] = {"mean": draws.mean(), "sd": draws.std(), "5%": low, "95%": high}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")

    def _thinned(self, count: int) -> list[dict[str, float]]:
        """Return `count` evenly spaced draws, repeating some if there are fewer."""
        picks = np.arange(count) * int(np.prod(self._shape)) // count
        return [{name: float(d.flat[i]) for name, d in self.draws.items()} for i in picks]

    def _plan(self, draws: int, seed: int) -> PathDraws:
        return PathDraws(self._thinned(draws), 1)

    def _pointwise(self) -> np.ndarray:
        count = int(np.prod(self._shape))
        if (size := 8 * count * self.nobs) > _MAX_POINTWISE_BYTES:
            raise DataError(
                f"The pointwise log-likelihood would take {size / 2**30:.1f} GiB. Pass "
                "log_likelihood=False, or sample fewer draws."
            )
        table = np.empty((count, self.nobs))
        with self._placement.active(), progress_bar(count, "log-likelihood") as bar:
            evaluate = self.model._evaluator(type(self.model)._log_densities, self.data)
            for row, params in zip(table, self._thinned(count), strict=True):
                row[:] = evaluate(params)
                bar.update()
        # ArviZ 1 refuses a density that no parameter moves, such as an ACD's first observation's.
        constant = np.ptp(table, axis=0) < 1e-9
        table[:, constant] += np.random.default_rng(0).uniform(-1e-8, 1e-8, (count, 1))
        return table.reshape(*self._shape, self.nobs)

    def _judged(self) -> Self:
        """Return this posterior with the status that its diagnostics earn."""
        if self.pareto_k is None or self.effective_draws is None:
            faults, passed = self._chain_checks()
        else:
            faults, passed = _weight_checks(self.pareto_k, self.effective_draws)
        draws = self._thinned(_STATIONARITY_DRAWS)
        persistences = [self.model._persistence(params, self.data) for params in draws]
        if doubt := doubt_of_draws(persistences, self.nobs):
            faults.append(doubt)
        if faults:
            return replace(self, status="doubtful", message=" ".join(faults))
        return replace(self, status="converged", message=passed)

    def _chain_checks(self) -> tuple[list[str], str]:
        """Return what is wrong with the chains, and what to say if nothing is."""
        table = self.to_frame().drop(list(self.fixed))
        r_hat, ess = table["r_hat"].fillna(np.inf), table["ess_bulk"].fillna(0)
        faults = []
        if self.divergences:
            faults.append(
                f"{self.divergences} of {np.prod(self._shape)} steps diverged: raise "
                "target_accept towards 0.99, or tighten the priors."
            )
        if r_hat.max() > _MAX_R_HAT:
            faults.append(
                f"R-hat of {r_hat.idxmax()} is {r_hat.max():.3f}, above {_MAX_R_HAT}: raise warmup "
                "and draws, or simplify the model."
            )
        if ess.min() < _MIN_ESS:
            faults.append(
                f"The bulk ESS of {ess.idxmin()} is {ess.min():.0f}, below {_MIN_ESS}: raise draws."
            )
        if faults and self.method == "hmc":
            faults.append("method='nuts' is slower, but follows harder shapes.")
        return faults, f"R-hat is at most {r_hat.max():.3f} and bulk ESS at least {ess.min():.0f}."


def _weight_checks(pareto_k: float, effective: float) -> tuple[list[str], str]:
    """Return what is wrong with importance weights, and what to say if nothing is."""
    faults = []
    if not pareto_k <= MAX_PARETO_K:
        faults.append(
            f"Pareto k is {pareto_k:.2f}, above {MAX_PARETO_K}, so the proposals miss part of "
            "the posterior: leave out method, for NUTS or HMC."
        )
    elif effective < _MIN_ESS:
        faults.append(
            f"The draws are worth {effective:.0f} independent ones, below {_MIN_ESS}: raise draws, "
            "or leave out method, for NUTS or HMC."
        )
    return faults, f"Pareto k is {pareto_k:.2f}, and the draws are worth {effective:.0f}."
