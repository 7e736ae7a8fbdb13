"""The threshold ACD model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol.errors import DataError
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.models.acd.acd import MultiplicativeModel
from jaxvol.models.acd.base import numbered


@dataclass(frozen=True, repr=False)
class TACD(MultiplicativeModel):
    """The threshold ACD model of Zhang, Russell and Tsay (2001).

    An `ACD` whose `omega`, `alpha` and `beta` depend on the previous duration: regime 1 holds if
    it was at most the first threshold, regime 2 if at most the second, and so on. Parameters are
    named `omega_regime1`, `alpha1_regime1`, ... Any of them may be negative, as long as the
    conditional mean stays positive. Unlike in the paper, the regimes share one error law and the
    thresholds are not estimated.

    Args:
        threshold: One duration, or several in increasing order, in the unit of the data. By
            default it is the mean of the durations that the model is applied to.
        p, q, errors, covariates, censored, estimate_initial, variance, diurnal: As for `ACD`.
    """

    _: KW_ONLY
    threshold: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is None:
            return
        edges = np.ravel(self.threshold)
        is_numeric = edges.dtype.kind in "iuf" and len(edges) and np.isfinite(edges).all()
        if not is_numeric or not (np.diff(edges, prepend=0) > 0).all():
            raise DataError(f"threshold must be positive and increasing, not {self.threshold!r}.")
        values = tuple(map(float, edges))
        self._settle(threshold=values if len(values) > 1 else values[0])

    @property
    def _suffixes(self) -> list[str]:
        return numbered("_regime", np.size(self.threshold or 1) + 1)

    def _lag_terms(self, previous: Any, unit: Any) -> dict[str, Any]:
        edges = [unit] if self.threshold is None else np.ravel(self.threshold).tolist()
        return {f"above{number}": previous > edge for number, edge in enumerate(edges)}

    def _coefficient(self, params: Params, name: str, known: Params) -> Any:
        value = params[name + self._suffixes[0]]
        for number, suffix in enumerate(self._suffixes[1:]):
            value = jnp.where(known[f"above{number}"], params[name + suffix], value)
        return value

    def _impacts(self) -> list[tuple[str, ...]]:
        return [(name,) for suffix in self._suffixes for name in numbered("alpha", self.p, suffix)]

    def _dynamics(self, observations: Observations) -> list[Parameter]:
        starts = {"alpha1": 0.1, "beta1": 0.8}
        lags = numbered("alpha", self.p) + numbered("beta", self.q)
        starts["omega"] = 1 - sum(starts.get(name, 0.0) for name in lags)
        scales = {"omega": float(observations.constants["unit"])}
        parameters = [
            Parameter(name + suffix, "real", start, ("Normal", start, 0.25), scales.get(name, 1.0))
            for name in ("omega", *lags)
            for start in [starts.get(name, 0.0)]
            for suffix in self._suffixes
        ]
        return parameters + self._curve_parameters()

    def _shift_intercepts(self, params: Params, shift: Any) -> dict[str, Any]:
        return {f"omega{suffix}": params[f"omega{suffix}"] + shift for suffix in self._suffixes}

    def _couple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        intercepts = self._shift_intercepts(params, -self._regression(params, constants))
        return super()._couple(params, constants) | intercepts

    def _uncouple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        intercepts = self._shift_intercepts(params, self._regression(params, constants))
        return super()._uncouple(params, constants) | intercepts

    def _typical(self, params: Params, constants: Params) -> float:
        intercepts = self._shift_intercepts(params, self._regression(params, constants))
        return 10 * max(map(abs, intercepts.values())) / self._mean_curve(params)
