import numpy as np
import pytest

from jaxvol.models.tick_cov.states.motion import SLOW_DECAY, CovEvidence, CovMotion, Track

CELLS, DAYS = 4, 3
RNG = np.random.default_rng(0)
VALUE, PRECISION = RNG.normal(size=(DAYS, CELLS)), RNG.uniform(1, 5, (DAYS, CELLS))
WITHIN, DECAY, DAILY, SLOW, LEVEL = 0.3, 0.8, 0.1, 0.2, 0.5
TRACK = Track(
    CovMotion(*np.array([[WITHIN], [DECAY], [DAILY], [SLOW], [1.0], [LEVEL], [0.0]])),
    CovEvidence(VALUE.T[..., None], PRECISION.T[..., None]),
)


def posterior(known):
    """Condition every cell, and those of one more day, on the first readings."""
    day, cell = (np.abs(np.subtract.outer(x, x)) for x in np.divmod(np.arange(16), CELLS))
    prior = SLOW * SLOW_DECAY**day + np.where(day == 0, DAILY + WITHIN * DECAY**cell, 0.0)
    total = prior[:known, :known] + np.diag(1 / PRECISION.ravel()[:known])
    gain = prior[:, :known] @ np.linalg.inv(total)
    return LEVEL + gain @ (VALUE.ravel()[:known] - LEVEL), prior - gain @ prior[:known]


@pytest.mark.parametrize(("path", "known"), [(TRACK.smoothed(1), 12), (TRACK.filtered(1, 2), 6)])
def test_paths_match_dense_conditioning(path, known):
    (mean, covariance), weights = posterior(known), np.array([0.2, 0.5, 0.3])
    np.testing.assert_allclose(path.mean[:, 0], mean[4:8])
    expected = weights @ covariance[5:8, 5:8] @ weights
    np.testing.assert_allclose(path.variance(np.arange(1, 4), weights), expected)


def test_forecasts_match_dense_conditioning():
    expected = [posterior(known)[0][known] for known in range(13)]
    np.testing.assert_allclose(TRACK.predicted()[..., 0].T.ravel(), expected[:12])
    np.testing.assert_allclose(TRACK.ahead(1), expected[12])
