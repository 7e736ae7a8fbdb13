import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from jaxvol.inference.mle.climbing import Climb, Found


def visited(*tolerances, to_beat=-np.inf):
    """Return the points that one climb of Rosenbrock's ridge asks for, tolerance by tolerance."""
    climb, points = Climb(range(1), np.array([-1.2, 1.0]), lambda u, found: np.eye(2) / 100), []
    for tolerance in tolerances:
        steps, reply = climb.steps(tolerance, to_beat, 1e-16, 1.0), None
        with pytest.raises(StopIteration):
            while True:
                points.append(u := steps.send(reply))
                reply = Found(-rosen(u), -rosen_der(u), np.zeros((1, 2)), np.zeros(2))
    return np.array(points)


def test_a_climb_that_goes_on_later_takes_the_same_steps():
    at_once = visited(1e-12)
    np.testing.assert_allclose(at_once[-1], 1, atol=1e-4)
    assert len(visited(1e-2)) < len(at_once)
    np.testing.assert_array_equal(visited(1e-2, 1e-12), at_once)


def test_a_hopeless_climb_gives_up():
    assert len(visited(1e-12, to_beat=100.0)) < len(visited(1e-12)) / 2
