"""The autoregressive conditional duration model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataError
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.kernels.autoregression import Equation
from jaxvol.kernels.laws import error_laws
from jaxvol.models.acd.base import DurationModel, Solver, numbered


@dataclass(frozen=True, repr=False)
class MultiplicativeModel(DurationModel):
    """A duration is its conditional mean times an error of mean 1."""

    _in_logs = False
    _laws: ClassVar[Mapping[str, type[error_laws.ErrorLaw]]] = {
        "exponential": error_laws.Exponential,
        "weibull": error_laws.Weibull,
        "gamma": error_laws.Gamma,
        "burr": error_laws.Burr,
        "exit_time": error_laws.ExitTimeLaw,
    }

    _: KW_ONLY
    diurnal: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p, least=int(self.q > 0))
        if isinstance(self.diurnal, bool):
            self._settle(diurnal="quadratic" if self.diurnal else None)
        if self.diurnal not in (None, "quadratic"):
            raise DataError(f"diurnal must be None or 'quadratic', not {self.diurnal!r}.")

    @property
    def _seasonal(self) -> bool:
        return self.diurnal is not None

    @abstractmethod
    def _coefficient(self, params: Params, name: str, known: Params) -> Any:
        """Return the value that `omega`, `alpha1` or the like has in each spell."""

    def _curve_parameters(self) -> list[Parameter]:
        curve = [
            Parameter("a1", "positive", 3.0, ("LogNormal", 1.0, 1.5)),
            Parameter("a2", "real", -0.55, ("Normal", -0.55, 0.2)),
        ]
        return curve if self._seasonal else []

    def _curve(self, params: Params, time_of_day: Any) -> Any:
        return params["a1"] * (time_of_day + params["a2"]) ** 2 + 1 if self._seasonal else 1.0

    def _mean_curve(self, params: Params) -> Any:
        return self._curve(params, 0.5) + params["a1"] / 12 if self._seasonal else 1.0

    def _diurnal(self, params: Params, data: Any, time_of_day: np.ndarray) -> np.ndarray | None:
        return self._curve(params, time_of_day) if self._seasonal else None

    def _conditional(
        self, params: Params, known: Params, constants: Params, solve: Solver
    ) -> tuple[Any, Array]:
        unit, curve = constants["unit"], self._curve(params, known.get("time"))
        equation = Equation(
            (self._coefficient(params, "omega", known) + self._regression(params, known)) / unit,
            [self._coefficient(params, name, known) for name in numbered("alpha", self.p)],
            [self._coefficient(params, name, known) for name in numbered("beta", self.q)],
            params["initial"] / unit if self.estimate_initial else self._mean_curve(params),
        )
        return 0.0, solve(equation, known["y"] * curve) / curve


@dataclass(frozen=True, repr=False)
class ACD(MultiplicativeModel):
    """The ACD model of Engle and Russell (1998), for durations `x` in any unit.

        x[i] = psi[i] e[i]
        psi[i] = omega + sum_j alpha_j x[i-j] + sum_j beta_j psi[i-j] + sum_k coef_k z_k[i]

    The errors are independent with mean 1. Each series starts with `psi` at the sample mean.
    `alpha1` lies in (0, 1), and so does `beta1` if it is the only one. Further lags may be
    negative as long as `psi` stays positive, and stationarity is not imposed.

    Volatility follows Proposition 2 of Li, Nolte, Nolte and Yu (2025). It never uses later
    events, and its bands hold parameter uncertainty only.

    Args:
        p, q: The number of lagged durations, and of lagged conditional means.
        errors: "exponential", "weibull" (parameter `gamma`), "gamma" (`shape`), "burr" (`kappa`,
            `sigma2`) or "exit_time".
        covariates: Which of the data's covariates `z` enter; all of them by default.
        censored: Add the probability of each series' unfinished last spell to the likelihood.
        estimate_initial: Start each series at a parameter, `initial`.
        variance: "quantile" for Proposition 2, or "hazard" for the older form (their eq. 14).
        diurnal: "quadratic" for eq. 15 of Pelletier and Wei (2018): the equations then hold for
            `x g(t)`, with `g(t) = a1 (t + a2)^2 + 1`. Unlike there, `t` is the time of day in
            [0, 1], and the duration on the right is the previous one.
    """

    @property
    def _linear(self) -> bool:
        return not self._seasonal

    def _coefficient(self, params: Params, name: str, known: Params) -> Any:
        return params[name]

    def _impacts(self) -> list[tuple[str, ...]]:
        return [(name,) for name in numbered("alpha", self.p)]

    def _dynamics(self, observations: Observations) -> list[Parameter]:
        alpha, beta = _moment_estimates(observations.series["y"])
        first = {"alpha1": Parameter("alpha1", "unit", alpha, ("Beta", 1.5, 6.0))}
        if self.q == 1:
            first["beta1"] = Parameter("beta1", "unit", beta, ("Beta", 4.0, 2.0))
        else:
            first["beta1"] = Parameter("beta1", "real", beta, ("Normal", 0.7, 0.4))
        lags = [first.get(n, Parameter(n, "real", 0.0, ("Normal", 0.0, 0.2))) for n in self._lags]
        unit = float(observations.constants["unit"])
        gap = 1 - sum(parameter.start for parameter in lags)
        level = Parameter("omega", "positive", gap / _positive(gap), ("LogNormal", 0.0, 1.0), unit)
        return [level, *lags, *self._curve_parameters()]

    @property
    def _lags(self) -> list[str]:
        return numbered("alpha", self.p) + numbered("beta", self.q)

    def _share(self, params: Params) -> Any:
        """Return about omega over the mean duration, which is what the search works on."""
        return _positive(1 - sum(params[name] for name in self._lags)) * self._mean_curve(params)

    def _couple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        omega = params["omega"] * self._share(params) - self._regression(params, constants)
        return super()._couple(params, constants) | {"omega": omega}

    def _uncouple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        level = (params["omega"] + self._regression(params, constants)) / self._share(params)
        return super()._uncouple(params, constants) | {"omega": level}

    def _typical(self, params: Params, constants: Params) -> float:
        gap = max(1 - sum(params[name] for name in self._lags), 1e-3)
        intercept = params["omega"] + self._regression(params, constants)
        return abs(intercept) / gap / self._mean_curve(params)


def _positive(gap: Any) -> Any:
    """Return about `gap`, 1 less the persistence, but stay positive where that is not."""
    return (gap + (gap**2 + 0.02**2) ** 0.5) / 2


def _moment_estimates(x: np.ndarray, lags: int = 20) -> tuple[float, float]:
    """Return a starting alpha and beta, from the ARMA(1, 1) form of the autocorrelations."""
    if len(x) < 25 * lags:
        return 0.1, 0.8
    centred = np.minimum(x, 10.0)
    centred -= centred.mean()
    totals = np.cumsum(centred)
    ahead = totals[lags:] - totals[:-lags]
    near, far = np.sum(centred[:-lags] * ahead), np.sum(centred[: -2 * lags] * ahead[lags:])
    if near <= 0:
        return 0.1, 0.8
    persistence = np.clip(far / near, 0.9**lags, 0.99**lags) ** (1 / lags)
    first = near / np.sum(centred**2) / np.sum(persistence ** np.arange(lags))
    first = np.clip(first, 0.03, 0.5)
    half = (1 + persistence**2 - 2 * first * persistence) / (2 * (persistence - first))
    beta = half - np.sqrt(half**2 - 1)
    return float(persistence - beta), float(beta)
