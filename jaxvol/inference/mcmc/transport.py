"""A smooth, invertible map from a standard normal law to a posterior, learnt from its slopes.

From the posterior's side it skews each coordinate, whitens them, moves and scales each by those
before it, and skews them again. That follows the skews, bends and funnels that a Laplace
approximation misses. The skew is Jones and Pewsey's sinh-arcsinh with its tails left alone.
The map only proposes: whatever its quality, samplers correct for it by the exact density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.inference.devices import Placement
from jaxvol.kernels.programs import Program

# Points go through in blocks of this size, so that one compiled program serves.
_BLOCK = 16
_ITERATIONS = 80
# The penalty on each squared coefficient, against a loss that is summed over the points.
_RIDGE = 2.0
# A coordinate scales later ones while it is within about this many deviations of the mode.
_REACH = 3.0

# Each coordinate has this many coefficients of its own, and this many for each earlier coordinate.
_OWN, _PAIRED = 8, 3


class Evaluated(NamedTuple):
    """Points, with the log density and its gradient at each."""

    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray


class Transport(NamedTuple):
    """The map.

    Attributes:
        centre, scale: The means and deviations of the Laplace approximation.
        root: The lower Cholesky factor of its correlations.
        whitening: Its inverse.
        coefficients: `(_OWN + _PAIRED * size, size)`. At zero the map gives that normal law.
    """

    centre: np.ndarray
    scale: np.ndarray
    root: np.ndarray
    whitening: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def normal(cls, centre: np.ndarray, scale: np.ndarray, correlation: np.ndarray) -> "Transport":
        """Return the map to a normal law."""
        root, size = np.linalg.cholesky(correlation), len(correlation)
        coefficients = np.zeros((_OWN + _PAIRED * size, size))
        return cls(centre, scale, root, np.linalg.inv(root), coefficients)

    def push(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that rows of `z` map to, and the log of the map's Jacobian there."""
        points, log_jacobian, _ = _blockwise(_push_and_pull, self, z, np.zeros_like(z))
        return points, log_jacobian

    def pull(self, z: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn a log density's gradients at `push(z)` into those of the log density of `z`."""
        return _blockwise(_push_and_pull, self, z, gradients)[2]

    def invert(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that `push` maps to the points, and its log Jacobian."""
        z, log_jacobian = _blockwise(_inverted, self, points)
        return z, log_jacobian

    def compile(self, seen: Evaluated) -> None:
        """Get ready to map points, and to be `refitted` to as many as were `seen`."""
        self.invert(self.push(seen.points[:1])[0])
        with Placement.choose(dtype="float64").active():
            _loss_and_slope.compile(self.coefficients, self, seen, seen.values, self.root)

    def refitted(self, seen: Evaluated, weights: np.ndarray) -> "Transport":
        """Return the map whose density best matches the values and gradients that were seen.

        Args:
            weights: How many points each counts for. Pad with zeros to reuse the program.
        """
        from scipy.optimize import minimize

        used = weights > 0
        if not used.any():
            return self
        safe = Evaluated(*(np.where(used, part.T, part[used][:1].T).T for part in seen))
        safe = safe._replace(values=safe.values - safe.values.max())
        # Gradients are compared in units of the posterior's own spread.
        offsets = safe.points - np.average(safe.points, axis=0, weights=weights)
        size, root = len(self.root), self.scale[:, None] * self.root
        spread = (weights * offsets.T) @ offsets + size * root @ root.T
        metric = np.linalg.cholesky(spread / (weights.sum() + size))
        with Placement.choose(dtype="float64").active():
            fixed = jax.device_put((self, safe, weights, metric))

            def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
                value, slope = _loss_and_slope(flat.reshape(-1, size), *fixed)
                return float(value), np.asarray(slope).ravel()

            options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS}
            start = self.coefficients.ravel()
            found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        is_sound = np.isfinite(found.fun)
        return self._replace(coefficients=found.x.reshape(-1, size)) if is_sound else self


def _blockwise(
    program: Callable[..., tuple[Array, ...]], transport: Transport, *arrays: np.ndarray
) -> list[np.ndarray]:
    count = len(arrays[0])
    padded = np.zeros((len(arrays), count + -count % _BLOCK, len(transport.centre)))
    padded[:, :count] = arrays
    with Placement.choose(dtype="float64").active():
        found = [program(transport, *padded[:, at : at + _BLOCK]) for at in range(0, count, _BLOCK)]
    return [np.concatenate(part)[:count] for part in zip(*found, strict=True)]


class _Skew(NamedTuple):
    """A slope that changes smoothly from `exp(-amount)` to `exp(amount)` around a knee."""

    amount: Array
    knee: Array
    log_width: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the skewed values, and the slopes."""
        width, cosh, sinh = jnp.exp(self.log_width), jnp.cosh(self.amount), jnp.sinh(self.amount)
        t = (x - self.knee) / width
        root = jnp.sqrt(1 + t * t)
        return self.knee + width * (t * cosh + (root - 1) * sinh), cosh + sinh * t / root

    def undo(self, x: Array) -> tuple[Array, Array]:
        """Invert the call. The slopes are the inverse's."""
        lift = jnp.exp(self.log_width) * jnp.sinh(self.amount)
        back, slope = self._replace(amount=-self.amount)(x + lift)
        return back - lift, slope


class _Layers(NamedTuple):
    """The coefficients by name. `linear`, `bend` and `funnel` are `(earlier, later)`."""

    outer: _Skew
    inner: _Skew
    shift: Array
    log_scale: Array
    linear: Array
    bend: Array
    funnel: Array

    @classmethod
    def of(cls, coefficients: np.ndarray | Array) -> "_Layers":
        own, paired = jnp.split(coefficients, [_OWN])
        matrices = jnp.triu(paired.reshape(_PAIRED, -1, paired.shape[1]), 1)
        return cls(_Skew(*own[:3]), _Skew(*own[3:6]), own[6], own[7], *matrices)

    def given(self, white: Array) -> tuple[Array, Array]:
        """Return each coordinate's location and log scale, from those before it."""
        root = jnp.sqrt(1 + (white / _REACH) ** 2)
        location = self.shift + white @ self.linear + (_REACH * (root - 1)) @ self.bend
        return location, self.log_scale + (white / root) @ self.funnel / 2


def _log_volume(transport: Transport) -> Array:
    return jnp.log(transport.scale * jnp.diagonal(transport.root)).sum()


def _to_normal(transport: Transport, points: Array) -> tuple[Array, Array]:
    """Return where each point comes from, and the log of the map's Jacobian there."""
    layers = _Layers.of(transport.coefficients)
    skewed, outer = layers.outer((points - transport.centre) / transport.scale)
    white = skewed @ transport.whitening.T
    location, log_scale = layers.given(white)
    z, inner = layers.inner((white - location) * jnp.exp(-log_scale))
    return z, _log_volume(transport) + (log_scale - jnp.log(outer * inner)).sum(axis=1)


def _both_ways(transport: Transport, z: Array, gradients: Array) -> tuple[Array, Array, Array]:
    layers = _Layers.of(transport.coefficients)

    def push(z: Array) -> tuple[Array, Array]:
        standard, inner = layers.inner.undo(z)

        # Each pass settles one more coordinate.
        def settle(white: Array, own: Array) -> tuple[Array, None]:
            location, log_scale = layers.given(white)
            return jnp.where(own, location + standard * jnp.exp(log_scale), white), None

        white = lax.scan(settle, jnp.zeros_like(z), jnp.eye(z.shape[1], dtype=bool))[0]
        points, outer = layers.outer.undo(white @ transport.root.T)
        log_jacobian = (jnp.log(outer * inner) + layers.given(white)[1]).sum(axis=1)
        return transport.centre + transport.scale * points, _log_volume(transport) + log_jacobian

    (points, log_jacobian), pull = jax.vjp(push, z)
    return points, log_jacobian, pull((gradients, jnp.ones_like(log_jacobian)))[0]


def _loss(
    coefficients: Array, transport: Transport, seen: Evaluated, weights: Array, metric: Array
) -> Array:
    """Return the misfit. It grows only as a logarithm, so that a few wild points do not rule."""

    def log_density(points: Array) -> Array:
        z, log_jacobian = _to_normal(Transport._make((*transport[:-1], coefficients)), points)
        return -log_jacobian - (z * z).sum(axis=1) / 2

    values, pull = jax.vjp(log_density, seen.points)
    errors = (pull(jnp.ones_like(values))[0] - seen.gradients) @ metric
    gaps, size = values - seen.values, len(metric)
    gaps -= weights @ gaps / weights.sum()
    misfit = size * jnp.log1p((errors**2).sum(axis=1) / size) + 4 * jnp.log1p(gaps**2 / 4)
    return (weights @ misfit + _RIDGE * (coefficients**2).sum()) / weights.sum()


_inverted = Program(_to_normal, "invert a transport")
_push_and_pull = Program(_both_ways, "push and pull through a transport")
_loss_and_slope = Program(jax.value_and_grad(_loss), "a transport's loss")
