"""SPD0 against the same model in statsmodels, and its gradient against a numba loop."""

import numba
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxvol as jv
from jaxvol.kernels.laws.exit_time import MEAN_LOG, VAR_LOG
from scripts.benchmarks.timing import Row, gradient_row, likelihood, timed

MODEL = jv.SPD(diurnal=False, day_level=False)
PARAMS = {"kappa": 5e-4, "mu": -19.7, "sigma": 0.03}


def columns(data):
    """Return each spell's noisy log variance, and the time since the state before it."""
    elapsed = np.roll(data.values, 1)
    elapsed[data.offsets[:-1]] = np.inf
    return np.log(data.credit / data.values) + MEAN_LOG, elapsed


class StateSpace(MLEModel):
    """SPD0 in log kappa, mu and log sigma. A day starts afresh through a zero transition."""

    def __init__(self, data):
        observed, elapsed = columns(data)
        super().__init__(observed, k_states=1)
        self.ahead = np.minimum(np.roll(elapsed, -1), 1e9)
        self["design", 0, 0] = self["selection", 0, 0] = 1.0
        self["obs_cov", 0, 0] = VAR_LOG
        speed = 0.1 / data.values.mean()
        self._start_params = [np.log(speed), observed.mean(), np.log(speed) / 2]

    def update(self, params, **options):
        log_kappa, mu, log_sigma = super().update(params, **options)
        decay = np.exp(-np.exp(log_kappa) * self.ahead)
        variance = np.exp(2 * log_sigma - log_kappa) / 2
        self["obs_intercept"] = np.array([mu])
        self["transition"] = decay[None, None]
        self["state_cov"] = (variance * (1 - decay**2))[None, None]
        self.ssm.initialize_known(np.zeros(1), np.array([[variance]]))


def statsmodels_fit(data):
    result = StateSpace(data).fit(disp=False, cov_type="approx")
    return result.params, result.bse


@numba.njit
def loop(params, observed, elapsed):
    """Return the log-likelihood of the log durations and its gradient, by forward derivatives."""
    kappa, mu, sigma = params
    usual = sigma**2 / (2 * kappa)
    value = g_k = g_m = g_s = m = m_k = m_m = m_s = p = p_k = p_s = 0.0
    for i in range(len(observed)):
        a = np.exp(-kappa * elapsed[i])
        a_k = -elapsed[i] * a if a > 0 else 0.0
        m, m_k, m_m, m_s = a * m, a_k * m + a * m_k, a * m_m, a * m_s
        p_k = 2 * a * a_k * (p - usual) + a * a * p_k - usual / kappa * (1 - a * a)
        p_s = a * a * p_s + 2 * usual / sigma * (1 - a * a)
        p = a * a * p + usual * (1 - a * a)
        inverse, error = 1 / (p + VAR_LOG), observed[i] - mu - m
        slope, rest = error * inverse, VAR_LOG * inverse
        value -= 0.5 * (np.log(2 * np.pi / inverse) + error * slope)
        in_p = 0.5 * (slope * slope - inverse)
        g_k += slope * m_k + in_p * p_k
        g_m += slope * (m_m + 1)
        g_s += slope * m_s + in_p * p_s
        m_k, m_s = rest * (m_k + p_k * slope), rest * (m_s + p_s * slope)
        m, m_m = m + p * slope, rest * m_m - p * inverse
        p, p_k, p_s = p * rest, p_k * rest * rest, p_s * rest * rest
    return value, np.array([g_k, g_m, g_s])


def against_loop(days, n, target):
    data = MODEL.simulate(PARAMS, n, days=days)
    (total, at), arrays = likelihood(MODEL, PARAMS, data), columns(data)
    jacobian = np.log(data.values).sum()

    def theirs():
        value, gradient = loop(at, *arrays)
        return value - jacobian, gradient

    task = f"SPD0 value and gradient, {days} x {n:,} durations"
    return gradient_row(task, total, at, theirs, target)


def run() -> list[Row]:
    data = jv.price_durations(jv.simulate.pelletier_wei(252).ticks, per_day=78)
    cold, warm = timed(lambda: MODEL.fit(data).std_errors, 11)
    theirs = timed(lambda: statsmodels_fit(data), 3)[1]
    log_kappa, mu, log_sigma = statsmodels_fit(data)[0]
    np.testing.assert_allclose(
        MODEL.fit(data).params, [np.exp(log_kappa), mu, np.exp(log_sigma)], 0.01
    )
    fit = Row("SPD0 fit with standard errors, 252 days", cold, warm, "statsmodels", theirs, 40)
    return [fit, against_loop(1, 32_768, 0.5), against_loop(256, 512, 1.0)]
