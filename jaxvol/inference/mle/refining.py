"""Taking the Hessian where a search ended, and going on while it promises a gain."""

import numpy as np

from jaxvol.inference.mle.searches import Search
from jaxvol.inference.objective import Curvature

# A maximum may leave this gain in log-likelihood.
_NEGLIGIBLE = {"float64": 1e-5, "float32": 2e-3}
# A magnitude within the first of zero may be trapped there, and is moved out to the second.
_NEAR_ZERO, _CLEAR_OF_ZERO = 0.02, 0.1
# The least curvature of a direction: at the start, where it keeps steps of order one, and later.
_LEAST_AT_START, _LEAST_CURVATURE = 0.25, 1e-3


def is_finite(curves: Curvature[np.ndarray]) -> np.ndarray:
    """Return whether each asset has a finite likelihood and Hessian."""
    return np.isfinite(curves.log_likelihood + curves.hessian.sum(axis=(-2, -1)))


def refine(
    search: Search,
    positions: np.ndarray,
    free: np.ndarray,
    rounds: int,
    tolerance: float,
    *,
    searched: bool,
) -> tuple[np.ndarray, Curvature[np.ndarray], np.ndarray]:
    """Alternate a search with a fresh Hessian until the exact Newton step gains nothing."""
    spec, negligible = search.spec, _NEGLIGIBLE[search.group.placement.dtype.name]
    is_magnitude, pinned = np.array(spec.supports) == "magnitude", np.zeros_like(free)
    for left in range(rounds, -1, -1):
        curves = search.curvature(positions)
        usable = is_finite(curves)
        pinned |= searched & at_kink(curves, positions) & ~is_magnitude
        basis = whitening(curves, free & ~pinned & usable[:, None], blend=not searched)
        gain = (np.einsum("aij,ai->aj", basis, curves.gradient) ** 2).sum(axis=1) / 2
        reached = usable & (gain < negligible)
        # At zero a magnitude's gradient vanishes, even where the likelihood rises on both sides.
        at_zero = is_magnitude & free & (np.abs(positions) < _NEAR_ZERO)
        trapped = at_zero & (curves.hessian.diagonal(axis1=1, axis2=2) > 0)
        settled = (reached & ~trapped.any(axis=1) & searched) | ~usable
        if not left or settled.all():
            break
        basis[settled] = 0.0
        starts = np.where(trapped, _CLEAR_OF_ZERO, positions)
        positions = search.maximise(starts, starts, basis, tolerance)[0]
        searched = True
    return positions, curves, reached


def at_kink(curves: Curvature[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Find where a search has come to rest at zero on a slope, as it does on `-abs(x)`."""
    steep = curves.gradient**2 > 1e-3 * np.abs(curves.hessian.diagonal(axis1=-2, axis2=-1))
    return steep & (np.abs(positions) < 1e-7) & (positions != 0)


def whitening(curves: Curvature[np.ndarray], free: np.ndarray, *, blend: bool) -> np.ndarray:
    """Return square roots of inverse Hessians, made definite and zero where not `free`.

    Far from the maximum the Hessian can be nearly singular, so at the start it is blended with
    the scores' outer product.
    """
    both = free[:, :, None] & free[:, None, :]
    values, vectors = np.linalg.eigh(np.where(both, -curves.hessian, 0.0))
    values = np.abs(values)
    if blend:
        definite = vectors * values[:, None, :] @ vectors.swapaxes(1, 2)
        products = np.where(both & np.isfinite(curves.score_products), curves.score_products, 0.0)
        values, vectors = np.linalg.eigh((definite + products) / 2)
    floor = _LEAST_AT_START if blend else _LEAST_CURVATURE
    return free[:, :, None] * vectors / np.sqrt(np.abs(values) + floor)[:, None, :]
