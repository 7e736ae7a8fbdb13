"""What ACD and TACD share: a conditional mean that is linear in its lags, and a diurnal curve."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import zip_longest
from typing import ClassVar

import numpy as np
from jax import Array

from jaxvol._util.arguments import check_choice, check_count, check_flag, settle
from jaxvol._util.arrays import Numeric
from jaxvol.data.durations import Durations
from jaxvol.inference.parameters import DeviceParams, HostParams, Parameter, Params
from jaxvol.inference.results.stationarity import largest_root
from jaxvol.kernels.autoregression import Equation
from jaxvol.kernels.laws import error_laws
from jaxvol.models.acd.base import DurationModel
from jaxvol.models.acd.likelihood import Solver, numbered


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
    diurnal: bool | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p, least=1 if self.q else 0)
        if isinstance(self.diurnal, str):
            check_choice("diurnal, if not True or False,", self.diurnal, ("quadratic",))
        elif self.diurnal is not None:
            settle(self, diurnal="quadratic" if check_flag("diurnal", self.diurnal) else None)

    @property
    def _seasonal(self) -> bool:
        return self.diurnal is not None

    @abstractmethod
    def _coefficient(self, params: Params, name: str, known: Params) -> Numeric:
        """Return the value that `omega`, `alpha1` or the like has in each spell."""

    def _root(self, params: HostParams, suffix: str = "") -> float:
        """Return the persistence of the conditional mean; for one lag of each, alpha + beta."""
        alphas, betas = numbered("alpha", self.p, suffix), numbered("beta", self.q, suffix)
        lags = zip_longest(
            *([params[n] for n in names] for names in (alphas, betas)), fillvalue=0.0
        )
        return largest_root([alpha + beta for alpha, beta in lags])

    def _curve_parameters(self) -> list[Parameter]:
        curve = [
            Parameter("a1", "positive", 3.0, ("LogNormal", 1.0, 1.5)),
            Parameter("a2", "real", -0.55, ("Normal", -0.55, 0.2)),
        ]
        return curve if self._seasonal else []

    def _curve(self, params: Params, time_of_day: Numeric) -> Numeric:
        return params["a1"] * (time_of_day + params["a2"]) ** 2 + 1 if self._seasonal else 1.0

    def _mean_curve(self, params: Params) -> Numeric:
        return self._curve(params, 0.5) + params["a1"] / 12 if self._seasonal else 1.0

    def _diurnal(
        self, params: HostParams, data: Durations, time_of_day: np.ndarray
    ) -> np.ndarray | None:
        return np.asarray(self._curve(params, time_of_day)) if self._seasonal else None

    def _conditional(
        self,
        params: Params,
        known: DeviceParams,
        constants: Params,
        solve: Solver,
    ) -> tuple[Numeric, Array]:
        unit, curve = constants["unit"], self._curve(params, known.get("time", 0.0))
        equation = Equation(
            (self._coefficient(params, "omega", known) + self._regression(params, known)) / unit,
            [self._coefficient(params, name, known) for name in numbered("alpha", self.p)],
            [self._coefficient(params, name, known) for name in numbered("beta", self.q)],
            params["initial"] / unit if self.estimate_initial else self._mean_curve(params),
        )
        return 0.0, solve(equation, known["y"] * curve) / curve
