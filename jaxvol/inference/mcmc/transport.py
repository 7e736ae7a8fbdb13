"""A smooth, invertible map from a standard normal to a posterior, learnt from its slopes.

From the posterior's side it skews each coordinate, whitens them, moves and scales each by those
before it, and skews them again. That follows the skews, bends and funnels that a Laplace
approximation misses. The skew is Jones and Pewsey's sinh-arcsinh with its tails left alone.
The map only proposes: whatever its quality, samplers correct for it by the exact density.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol._util.arrays import ArrayLibrary
from jaxvol.inference.devices import Placement
from jaxvol.kernels.programs import Program

# Gradients are pulled in blocks of this size, so that one compiled program serves.
_BLOCK = 4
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
        coefficients: `(_OWN + _PAIRED * size, size)`. At zero the map gives that normal.
    """

    centre: np.ndarray
    scale: np.ndarray
    root: np.ndarray
    whitening: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def normal(cls, centre: np.ndarray, scale: np.ndarray, correlation: np.ndarray) -> "Transport":
        """Return the map to a normal distribution."""
        root, size = np.linalg.cholesky(correlation), len(correlation)
        coefficients = np.zeros((_OWN + _PAIRED * size, size))
        return cls(centre, scale, root, np.linalg.inv(root), coefficients)

    def push(self, z: np.ndarray) -> np.ndarray:
        """Return the points that rows of `z` map to."""
        layers = _Layers.of(self.coefficients, np)
        standard, white = layers.inner.undo(z), np.zeros_like(z)
        for k in range(z.shape[1]):
            location, log_scale = layers.given(white, k)
            white[:, k] = location + standard[:, k] * np.exp(log_scale)
        return self.centre + self.scale * layers.outer.undo(white @ self.root.T)

    def invert(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that `push` maps to the points, and the log of its Jacobian there."""
        return _to_normal(self, points, np)

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn a log density's gradients at points into those of the log density of their `z`."""
        count = len(points)
        blocks = np.pad(points, ((0, -count % _BLOCK), (0, 0))).reshape(-1, _BLOCK, len(self.root))
        with Placement.choose(dtype="float64").active():
            found = [_slopes_to_normal(self, block) for block in blocks]
        of_z, of_log_jacobian = (np.concatenate(part)[:count] for part in zip(*found, strict=True))
        return np.linalg.solve(of_z.mT, (gradients + of_log_jacobian)[..., None])[..., 0]

    def compiler(self, seen: Evaluated) -> Callable[[], None]:
        """Trace the refitting to as many points as were `seen`, and return what compiles it."""
        placement = Placement.choose(dtype="float64")
        arguments = (self.coefficients, self, seen, seen.values, self.root)
        with placement.active():
            _loss_and_slope.trace(*arguments)
        return placement.active()(partial(_loss_and_slope.compile, *arguments))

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


class _Skew(NamedTuple):
    """A slope that changes smoothly from `exp(-amount)` to `exp(amount)` around a knee."""

    amount: np.ndarray
    knee: np.ndarray
    log_width: np.ndarray
    xp: ArrayLibrary

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the skewed values, and the slopes."""
        xp = self.xp
        width, cosh, sinh = xp.exp(self.log_width), xp.cosh(self.amount), xp.sinh(self.amount)
        t = (x - self.knee) / width
        root = xp.sqrt(1 + t * t)
        return self.knee + width * (t * cosh + (root - 1) * sinh), cosh + sinh * t / root

    def undo(self, x: np.ndarray) -> np.ndarray:
        """Return the values that are skewed to `x`."""
        lift = self.xp.exp(self.log_width) * self.xp.sinh(self.amount)
        return self._replace(amount=-self.amount)(x + lift)[0] - lift


class _Layers(NamedTuple):
    """The coefficients by name. `linear`, `bend` and `funnel` are `(earlier, later)`."""

    outer: _Skew
    inner: _Skew
    shift: np.ndarray
    log_scale: np.ndarray
    linear: np.ndarray
    bend: np.ndarray
    funnel: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray, xp: ArrayLibrary) -> "_Layers":
        own, paired = xp.split(coefficients, [_OWN])
        matrices = xp.triu(paired.reshape(_PAIRED, -1, paired.shape[1]), 1)
        outer, inner = (_Skew._make((*own[at : at + 3], xp)) for at in (0, 3))
        return cls(outer, inner, own[6], own[7], *matrices)

    def given(self, white: np.ndarray, at: int | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some coordinates' location and log scale, from those before each."""
        root = (1 + (white / _REACH) ** 2) ** 0.5
        moved = white @ self.linear[:, at] + (_REACH * (root - 1)) @ self.bend[:, at]
        return self.shift[at] + moved, self.log_scale[at] + (white / root) @ self.funnel[:, at] / 2


def _to_normal(
    transport: Transport, points: np.ndarray, xp: ArrayLibrary = jnp
) -> tuple[np.ndarray, np.ndarray]:
    """Return where each point comes from, and the log of the map's Jacobian there."""
    layers = _Layers.of(transport.coefficients, xp)
    skewed, outer = layers.outer((points - transport.centre) / transport.scale)
    white = skewed @ transport.whitening.T
    location, log_scale = layers.given(white, slice(None))
    z, inner = layers.inner((white - location) * xp.exp(-log_scale))
    log_volume = xp.log(transport.scale * xp.diagonal(transport.root)).sum()
    return z, log_volume + (log_scale - xp.log(outer * inner)).sum(axis=-1)


def _slopes(transport: Transport, points: np.ndarray) -> tuple[Array, Array]:
    """Return the derivatives of `_to_normal` at each point."""
    return jax.vmap(jax.jacfwd(partial(_to_normal, transport)))(points)


def _loss(
    coefficients: Array, transport: Transport, seen: Evaluated, weights: Array, metric: Array
) -> Array:
    """Return the misfit. It grows only as a logarithm, so that a few wild points do not rule."""

    def log_density(points: np.ndarray) -> np.ndarray:
        z, log_jacobian = _to_normal(Transport._make((*transport[:-1], coefficients)), points)
        return -log_jacobian - (z * z).sum(axis=1) / 2

    values, pull = jax.vjp(log_density, seen.points)
    errors = (pull(jnp.ones_like(values))[0] - seen.gradients) @ metric
    gaps, size = values - seen.values, len(metric)
    gaps -= weights @ gaps / weights.sum()
    misfit = size * jnp.log1p((errors**2).sum(axis=1) / size) + 4 * jnp.log1p(gaps**2 / 4)
    return (weights @ misfit + _RIDGE * (coefficients**2).sum()) / weights.sum()


_slopes_to_normal = Program(_slopes, "a transport's slopes")
_loss_and_slope = Program(jax.value_and_grad(_loss), "a transport's loss")
