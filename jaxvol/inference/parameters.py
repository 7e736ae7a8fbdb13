"""A model's parameters, and the map to them from the unconstrained space that engines search."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from difflib import get_close_matches
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import A, ArrayLibrary, Numeric
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Support = Literal["real", "positive", "unit", "signed_unit", "magnitude"]
# Values by name: of any kind, inside a compiled program, and as plain numbers.
Params = Mapping[str, Numeric]
DeviceParams = Mapping[str, Array]
HostParams = Mapping[str, float]
# A numpyro distribution's name, then its arguments.
Prior = tuple[str, *tuple[float, ...]]
# A population's prior, in unconstrained coordinates: the centre and the scale of Student's t.
Lent = tuple[float, float]
# The user's own priors, by parameter name.
Priors = Mapping[str, "Distribution"]
V = TypeVar("V")

_LIMITS: dict[Support, tuple[float, float]] = {
    "real": (-math.inf, math.inf),
    "positive": (0.0, math.inf),
    "unit": (0.0, 1.0),
    "signed_unit": (-1.0, 1.0),
    "magnitude": (0.0, math.inf),
}


class UnknownParameterError(DataError):
    """A misspelt name: the caller's fault, where other errors in a batch are one asset's."""


class Parameter(NamedTuple):
    """One scalar parameter: `shift + scale * x`, with `x` of order one and free of units.

    Attributes:
        name: Its name in results.
        support: The range of `x`. "unit" is (0, 1) and "signed_unit" is (-1, 1). "magnitude"
            is [0, inf), for a standard deviation that enters only through its square: zero is
            then an ordinary maximum, not a boundary.
        start: Where the search for `x` begins.
        prior: The default prior of `x`: a numpyro distribution's name, then its arguments.
        scale, shift: The units, taken from the data.
        penalised: Whether the prior also acts in `fit`, for what a short sample cannot identify.
        lent: What stands in for `prior` in a pooled fit.
    """

    name: str
    support: Support
    start: float
    prior: Prior
    scale: float = 1.0
    shift: float = 0.0
    penalised: bool = False
    lent: Lent | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest value, in the caller's units."""
        low, high = sorted(self.shift + self.scale * x for x in _LIMITS[self.support])
        return low, high


def constrain(support: Support, u: A) -> A:
    """Map the real line to a support."""
    xp: ArrayLibrary = jnp if isinstance(u, Array) else np
    match support:
        case "positive":
            return xp.exp(u)
        case "unit":
            return jax.nn.sigmoid(u) if isinstance(u, Array) else np.exp(-np.logaddexp(0.0, -u))
        case "signed_unit":
            return xp.tanh(u)
        case "magnitude":
            return xp.where(u < 0, -u, u)
    return u


def unconstrain(support: Support, x: float) -> float:
    """Invert `constrain`. A value on the edge of its support maps to a large finite number."""
    tiny = 1e-300
    match support:
        case "positive":
            return math.log(max(x, tiny))
        case "unit":
            return math.log(max(x, tiny) / max(1 - x, 1e-16))
        case "signed_unit":
            return 0.5 * math.log(max(1 + x, 1e-16) / max(1 - x, 1e-16))
    return x


def log_slope(support: Support, u: Array) -> Array:
    """Return the log of the absolute derivative of `constrain`."""
    match support:
        case "positive":
            return u
        case "unit":
            return jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        case "signed_unit":
            return math.log(4) + jax.nn.log_sigmoid(2 * u) + jax.nn.log_sigmoid(-2 * u)
    return jnp.zeros_like(u)


def distribution(prior: Prior, *more: Prior) -> "Distribution":
    """Build the numpyro distribution that a `Parameter.prior` names, or a batch of one family."""
    from numpyro import distributions

    rows = np.array([each[1:] for each in (prior, *more)], jax.dtypes.canonicalize_dtype(float))
    name, numbers = prior[0], list(rows.T if more else rows[0])
    if name == "TruncatedNormal":
        return distributions.TruncatedNormal(*numbers[:2], low=numbers[2], high=numbers[3])
    return getattr(distributions, name)(*numbers, validate_args=False)


def check_names(given: Collection[str], names: Sequence[str], *, complete: bool) -> None:
    """Refuse unknown names, and missing ones if `complete`."""
    listing = f"The parameters are {', '.join(names)}."
    for name in given:
        if name not in names:
            close = get_close_matches(str(name), names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise UnknownParameterError(f"Unknown parameter {name!r}.{hint} {listing}")
    if complete and (missing := [name for name in names if name not in given]):
        raise DataError(f"No value for {', '.join(missing)}. {listing}")


def as_dict(option: str, given: Mapping[str, V] | None) -> dict[str, V]:
    """Return a mapping or a Series by parameter name as a dict. None gives an empty one."""
    if not isinstance(given, str):
        with suppress(TypeError, ValueError):
            return {} if given is None else dict(given)
    raise DataError(f"{option} must map the names of parameters to values, not be {given!r}.")


def is_number(value: object) -> bool:
    """Return whether a value is one real number, perhaps in an array or traced by JAX."""
    if isinstance(value, np.ndarray | Array):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def as_numbers(option: str, given: Params | None) -> dict[str, float]:
    """Return the values of an option as floats, refusing any that is not one finite number."""
    values = as_dict(option, given)
    for name, value in values.items():
        if not is_number(value) or not math.isfinite(value):
            raise DataError(f"{name} in {option} must be one finite number, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def as_priors(given: Priors | None) -> Priors:
    """Return the user's priors, refusing any that is not a distribution of one real number."""
    priors = as_dict("priors", given)
    for name, prior in priors.items():
        from numpyro.distributions import Distribution

        if not isinstance(prior, Distribution) or prior.shape() or prior.support.is_discrete:
            raise DataError(
                f"The prior of {name} must be a continuous, scalar numpyro distribution."
            )
    return priors


def check_values(
    given: Params, parameters: Sequence[Parameter], *, complete: bool
) -> dict[str, float]:
    """Return the given values as floats, in the model's order, refusing what is not finite."""
    values, names = as_numbers("params", given), [parameter.name for parameter in parameters]
    check_names(values, names, complete=complete)
    return {name: values[name] for name in names if name in values}


def check_range(given: Params, parameters: Sequence[Parameter]) -> dict[str, float]:
    """Return a value for each of the parameters, refusing any that lies outside its limits."""
    values = check_values(given, parameters, complete=True)
    for parameter in parameters:
        (low, high), value = parameter.limits, values[parameter.name]
        if not low <= value <= high:
            raise DataError(f"{parameter.name} is {value:g} but must lie in [{low:g}, {high:g}].")
    return values
