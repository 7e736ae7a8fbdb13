"""The papers' simulation designs, and one that none of the models matches.

Each takes `days` of full NYSE sessions, a `seed`, the opening `price`, and a `tick_size` to
round prices to. The same seed gives the same efficient price with and without noise.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from jaxvol._util.arguments import check_count, check_flag
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.sessions import TRADING_DAYS, Sessions
from jaxvol.errors import DataError
from jaxvol.simulate.market import Day, Market, assemble, brownian, ornstein_uhlenbeck

# The open seconds of a full NYSE session, and of a year.
_SECONDS = 23_400
_YEAR = TRADING_DAYS * _SECONDS


def pelletier_wei(
    days: int = 20,
    *,
    seed: int = 0,
    noise_variance: float = 1e-8,
    jumps: bool = True,
    price: float = 100.0,
    tick_size: float | None = None,
) -> Market:
    """Simulate section 4 of Pelletier and Wei (2018): about 15% volatility and clustered trades.

    Log variance per second and the log mean trade duration follow a bivariate Ornstein-Uhlenbeck
    process, drawn afresh each day, with speeds (5e-4, 6e-4), means (-20, 0.48), diffusions
    (0.035, 0.017) and correlation -0.8. Trade durations are Gamma with shape 0.1. Jumps come at
    3.8e-5 per second with deviation 0.005, and the noise is independent and normal.

    Departures: the state moves each second, not at each trade, and of trades in the same
    microsecond only the first is kept, which thins the shortest durations.
    """
    rng, jump_rng = _generators(seed, noise_variance)
    kappa, sigma = np.array([5e-4, 6e-4]), np.array([0.035, 0.017])
    covariance = np.outer(sigma, sigma) * np.array([[1, -0.8], [-0.8, 1]])

    def day() -> Day:
        start = rng.multivariate_normal([0, 0], covariance / np.add.outer(kappa, kappa))
        shocks = np.linalg.cholesky(covariance) @ rng.standard_normal((2, _SECONDS))
        state = [ornstein_uhlenbeck(kappa[i], shocks[i], start[i]) for i in range(2)]
        variance, clock = np.exp(-20 + state[0]), np.r_[0, np.cumsum(np.exp(-0.48 - state[1]))]
        arrivals = np.r_[0, np.cumsum(rng.gamma(0.1, 10.0, int(1.3 * clock[-1]) + 500))]
        seconds = np.interp(arrivals[arrivals < clock[-1]], clock, np.arange(_SECONDS + 1))
        noise = sqrt(noise_variance) * rng.standard_normal(len(seconds))
        return Day(variance, seconds, brownian(variance, seconds, rng), noise)

    return assemble(
        (day() for _ in range(days)),
        simulated_sessions(days),
        jump_rng,
        jumps_a_day=3.8e-5 * _SECONDS if check_flag("jumps", jumps) else 0.0,
        jump_size=0.005,
        price=price,
        tick_size=tick_size,
    )


def li_nolte(
    days: int = 20,
    *,
    seed: int = 0,
    noise_ratio: float = 1.5,
    jumps: bool = True,
    price: float = 100.0,
    tick_size: float | None = None,
) -> Market:
    """Simulate section 3.1 of Li, Nolte, Nolte and Yu (2025): about 40% volatility, each second.

    The variance is Heston's, with speed 5, diffusion 0.5 and leverage -0.5 in annual units. Its
    daily mean follows a HAR process around 0.15, and a reverse-J curve multiplies it. One jump
    comes a week, with deviation 0.02. The noise is normal, with `noise_ratio` times the
    deviation of a one-second return.

    Departures: the daily mean and the variance are floored at 0.01, and the variance's own
    diffusion coefficient is refreshed each minute.
    """
    rng, jump_rng = _generators(seed, noise_ratio)
    seconds = np.arange(_SECONDS + 1.0)
    shape = _reverse_j()

    def each_day() -> Iterator[Day]:
        means, level = [0.16] * 22, 0.16
        for _ in range(days):
            har = 0.03 + 0.2 * means[-1] + 0.4 * np.mean(means[-5:]) + 0.2 * np.mean(means[-22:])
            means.append(max(float(har + 0.03 * rng.standard_normal()), 0.01))
            own, other = rng.standard_normal((2, _SECONDS))
            walks = np.cumsum(other.reshape(-1, 60), axis=1) * 0.5 / sqrt(_YEAR)
            path = np.empty_like(walks)
            for minute, walk in enumerate(walks):
                drift = 5 * (means[-1] - level) / _YEAR * seconds[1:61]
                path[minute] = level + drift + sqrt(level) * walk
                level = max(path[minute, -1], 0.01)
            variance = np.maximum(path.ravel(), 0.01) * shape / _YEAR
            returns = 0.05 / _YEAR + np.sqrt(variance) * (sqrt(0.75) * own - 0.5 * other)
            spread = noise_ratio * np.sqrt(np.r_[variance[0], variance])
            noise = spread * rng.standard_normal(len(seconds))
            yield Day(variance, seconds, np.r_[0, np.cumsum(returns)], noise)

    return assemble(
        each_day(),
        simulated_sessions(days),
        jump_rng,
        jumps_a_day=0.2 if check_flag("jumps", jumps) else 0.0,
        jump_size=0.02,
        price=price,
        tick_size=tick_size,
    )


def news_and_bounce(
    days: int = 20,
    *,
    seed: int = 0,
    trades_a_day: int = 20_000,
    half_spread: float = 1e-4,
    persistence: float = 0.7,
    jumps: bool = True,
    price: float = 100.0,
    tick_size: float | None = 0.01,
) -> Market:
    """Simulate a market that no model here matches: about 25% volatility, with news.

    Log variance is a persistent day level, a reverse-J curve and a slow Ornstein-Uhlenbeck
    factor. About once a day news multiplies it by 2 to 9 at once, which fades over half an hour.
    Trades come faster when variance is high, and bounce by `half_spread` in log price with order
    signs of autocorrelation `persistence`. A jump comes every other day, with deviation 0.005.
    """
    return news_in(
        simulated_sessions(days),
        seed,
        trades_a_day,
        half_spread,
        persistence,
        jumps,
        price,
        tick_size,
    )


def news_in(
    sessions: Sessions,
    seed: int,
    trades_a_day: int,
    half_spread: float = 1e-4,
    persistence: float = 0.7,
    jumps: bool = True,
    price: float = 100.0,
    tick_size: float | None = 0.01,
) -> Market:
    """Do as `news_and_bounce` does in any sessions as long as the NYSE's."""
    rng, jump_rng = _generators(seed, half_spread)
    if trades_a_day < 10 or not -1 < persistence < 1:
        raise DataError("trades_a_day must be at least 10, and persistence inside (-1, 1).")
    shape, clock = _reverse_j(), np.arange(_SECONDS)

    def each_day() -> Iterator[Day]:
        level = 0.4 * rng.standard_normal()
        for _ in sessions.open:
            level = 0.8 * level + 0.24 * rng.standard_normal()
            shocks = 0.3 * sqrt(2 / 5000) * rng.standard_normal(_SECONDS)
            factor = np.exp(ornstein_uhlenbeck(1 / 5000, shocks, 0.3 * rng.standard_normal()))
            for news in rng.uniform(0, _SECONDS, rng.poisson(1.0)):
                after = clock >= news
                factor[after] *= 1 + rng.uniform(1, 8) * np.exp((news - clock[after]) / 1800)
            variance = 0.05 / _YEAR * np.exp(level) * shape * factor
            activity = np.r_[0, np.cumsum(np.sqrt(variance))]
            arrivals = np.sort(rng.uniform(0, activity[-1], rng.poisson(trades_a_day) + 2))
            seconds = np.interp(arrivals, activity, np.arange(_SECONDS + 1))
            flips = rng.random(len(seconds)) < (1 - persistence) / 2
            noise = half_spread * np.cumprod(np.where(flips, -1.0, 1.0))
            yield Day(variance, seconds, brownian(variance, seconds, rng), noise)

    return assemble(
        each_day(),
        sessions,
        jump_rng,
        jumps_a_day=0.5 if check_flag("jumps", jumps) else 0.0,
        jump_size=0.005,
        price=price,
        tick_size=tick_size,
    )


def _generators(seed: int, noise: float) -> list[np.random.Generator]:
    if not noise >= 0:
        raise DataError(f"The size of the noise must be 0 or more, not {noise}.")
    return np.random.default_rng(check_count("seed", seed, 0)).spawn(2)


def _reverse_j() -> np.ndarray:
    """Return Li et al.'s diurnal factor of the variance in each second. Its mean is 1."""
    time = (np.arange(_SECONDS) + 0.5) / _SECONDS
    return (0.88929188 + 0.75 * np.exp(-10 * time) + 0.25 * np.exp(-10 * (1 - time))) ** 2
