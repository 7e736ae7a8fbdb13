"""The threshold ACD model."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arguments import settle
from jaxvol._util.arrays import Numeric
from jaxvol.data.durations import Durations
from jaxvol.errors import DataError
from jaxvol.inference.packing import Observations
from jaxvol.inference.parameters import HostParams, Parameter, Params
from jaxvol.models.acd.likelihood import Columns, numbered
from jaxvol.models.acd.multiplicative import MultiplicativeModel


@dataclass(frozen=True, repr=False)
class TACD(MultiplicativeModel):
    """The threshold ACD model of Zhang, Russell and Tsay (2001), for durations `x` in any unit.

        x[i] = psi[i] e[i]
        psi[i] = omega_r + sum_j alpha_jr x[i-j] + sum_j beta_jr psi[i-j] + sum_k coef_k z_k[i]

    It is an `ACD` whose coefficients depend on the previous duration: regime r is 1 if that
    was at most the first threshold, 2 if at most the second, and so on. Parameters are
    named `omega_regime1`, `alpha1_regime1`, ... Any of them may be negative, as long as the
    conditional mean stays positive. Unlike in the paper, the regimes share one error distribution
    and the thresholds are not estimated.

    Args:
        threshold: One duration, or several in increasing order, in the unit of the data. By
            default it is the mean of the fitted durations, which `apply` keeps.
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
        settle(self, threshold=values if len(values) > 1 else values[0])

    @property
    def _suffixes(self) -> list[str]:
        return numbered("_regime", np.size(self.threshold or 1) + 1)

    def _lag_terms(self, previous: np.ndarray | Array, unit: Numeric) -> Columns:
        edges = [unit] if self.threshold is None else np.ravel(self.threshold).tolist()
        return {f"above{number}": previous > edge for number, edge in enumerate(edges)}

    def _coefficient(self, params: Params, name: str, known: Params) -> Numeric:
        value = params[name + self._suffixes[0]]
        for number, suffix in enumerate(self._suffixes[1:]):
            value = jnp.where(known[f"above{number}"], params[name + suffix], value)
        return value

    def _persistence(self, params: HostParams, data: Durations) -> dict[str, float]:
        """Durations that grow stay in the last regime, so the others may well be explosive."""
        return {"the last regime (alpha + beta)": self._root(params, self._suffixes[-1])}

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

    def _shift_intercepts(self, params: Params, shift: Numeric) -> dict[str, Numeric]:
        return {f"omega{suffix}": params[f"omega{suffix}"] + shift for suffix in self._suffixes}

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        intercepts = self._shift_intercepts(params, -self._regression(params, constants))
        return super()._couple(params, constants) | intercepts

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        intercepts = self._shift_intercepts(params, self._regression(params, constants))
        return super()._uncouple(params, constants) | intercepts

    def _typical(self, params: HostParams, constants: Params) -> float:
        intercepts = self._shift_intercepts(params, self._regression(params, constants))
        largest = max(abs(float(each)) for each in intercepts.values())
        return float(10 * largest / self._mean_curve(params))
