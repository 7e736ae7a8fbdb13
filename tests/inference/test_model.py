"""The verbs check their options, and follow their data."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

PARAMS = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}
NOT_NUMBERS = ["x", "0.5", None, True, [0.1, 0.2], 1j]

PLACE = {"device": [3, "abacus"], "dtype": ["x", 3, "f8,,"]}
HELD = {"fixed": ["omega", 0.1, *({"omega": value} for value in NOT_NUMBERS)]}
START = {"start": [[0.1, 0.2], {"omega": "0.1"}]}
DRAWS = {
    "draws": [50.5, "50", 0, True],
    "seed": [1.5, "1", -1, None],
    "priors": [0, "flat", {"omega": "normal"}],
}
NUTS = {
    "chains": ["4", 2.0],
    "warmup": [0.5, -1],
    "sampler": [0, "stan"],
    "method": [0, "gibbs"],
    "target_accept": ["0.9", 1],
    "progress": ["no"],
}
MANY = {"memory": ["x", -1, np.inf], "progress": ["no"], "client": ["localhost"]}
REFUSED = {
    "fit": PLACE | HELD | START,
    "fit_many": PLACE | HELD | START | MANY,
    "sample": PLACE | HELD | DRAWS | NUTS,
    "sample_many": PLACE | HELD | DRAWS | NUTS | MANY,
    "sample_prior": HELD | DRAWS,
}


@pytest.mark.parametrize("verb", REFUSED)
def test_every_option_checks_its_type(verb, series):
    data = {"a": series()} if verb.endswith("many") else series()
    for option, values in REFUSED[verb].items():
        for value in values:
            with pytest.raises(jv.DataError, match=option.removesuffix("s")):
                getattr(jv.ACD(), verb)(data, **{option: value})


@pytest.mark.parametrize("verb", [jv.ACD().at, jv.ACD().log_likelihood])
def test_parameters_must_be_numbers_by_name(verb, series):
    data = series()
    for value in NOT_NUMBERS:
        with pytest.raises(jv.DataError, match="omega in params must be one"):
            verb(PARAMS | {"omega": value}, data)
    with pytest.raises(jv.DataError, match="params must map"):
        verb([0.1, 0.15, 0.75], data)


def test_numbers_of_every_kind_are_taken(series):
    data, model = series(), jv.ACD()
    mixed = {"omega": np.array(0.1), "alpha1": np.float64(0.15), "beta1": jnp.array(0.75)}
    expected = pytest.approx(model.log_likelihood(PARAMS, data))
    for params in (mixed, pd.Series(PARAMS)):
        assert model.log_likelihood(params, data) == expected
        assert model.at(params, data).log_likelihood == expected


def test_the_likelihood_follows_data_that_are_edited_in_place(series):
    model, data = jv.ACD(), series()
    before = model.log_likelihood(PARAMS, data)
    data.values[::2] *= 3
    fresh = model.log_likelihood(PARAMS, jv.Durations.from_array(data.values.copy()))
    assert model.log_likelihood(PARAMS, data) == fresh != before


@dataclass(frozen=True)
class SteppedMean(jv.Model[np.ndarray]):
    """y[t] ~ N(m[t] + y[t-1] / 4, 1). No parameter moves the second part of its state."""

    def _prepare(self, data):
        return np.asarray(data)

    def _observe(self, data):
        return jv.Observations(np.full(len(data), data.shape[1]), {"y": data.ravel()})

    def _parameters(self, data, observations):
        return [jv.Parameter("gain", "unit", 0.5, ("Beta", 1, 1))]

    def _step(self, params, state, row):
        y = row.series["y"]
        mean, last = (jnp.where(row.first, 0, part) for part in state or (y, y))
        error = y - mean - last / 4
        return (mean + params["gain"] * error, y), -(error**2) / 2

    def _residuals(self, params, data):
        raise NotImplementedError

    simulate = _replicate = _residuals


@pytest.mark.parametrize("shape", [(1, 40), (5, 12)])
def test_a_step_alone_gives_the_likelihood_and_its_derivatives(shape, x64):
    y = np.random.default_rng(0).standard_normal(shape)

    def by_hand(gain):
        total = mean = last = 0.0
        for column in y.T:
            error = column - mean - last / 4
            total, mean, last = total - (error**2).sum() / 2, mean + gain * error, column
        return total

    def ours(gain):
        return SteppedMean().log_likelihood({"gain": gain}, y)

    up, middle, down = (by_hand(0.3 + move) for move in (1e-4, 0, -1e-4))
    assert ours(0.3) == pytest.approx(middle)
    assert jax.jit(jax.grad(ours))(0.3) == pytest.approx((up - down) / 2e-4)
    assert jax.jit(jax.hessian(ours))(0.3) == pytest.approx((up - 2 * middle + down) / 1e-8, 1e-5)
