import numpy as np
import pandas as pd
import pytest

from jaxvol.report.pages.forecast.outlook import rounded
from jaxvol.report.pages.forecast.ranking import Ranking

ACTUAL = np.random.default_rng(0).gamma(4, 0.25, 400)
NOISE = np.exp(np.random.default_rng(1).normal(0, 0.01, (2, 400)))


@pytest.mark.parametrize(
    ("rival", "margin"),
    [
        (3 * NOISE[1], "by more than chance"),
        (NOISE[0] * np.where(np.arange(400) == ACTUAL.argmax(), 0.9, 1), "within chance of B"),
        (NOISE[1] - 1, "since the others' forecasts were not all positive"),
    ],
)
def test_the_winner_is_named_with_its_margin(rival, margin):
    common = {"horizon": 1, "origin": np.arange(400), "actual": ACTUAL}
    forecasts = {"B": rival, "A": NOISE[0]}
    rows = [pd.DataFrame({"model": k, "forecast": x, **common}) for k, x in forecasts.items()]
    ranking = Ranking.of(pd.concat(rows, ignore_index=True))
    assert ranking.verdict() == f"A forecast the next day best, {margin}."


def test_forecasts_have_two_digits():
    values = [0.0456, 0.5, 2.0, 9.97, 18.4, 1234.0]
    assert list(map(rounded, values)) == ["0.046", "0.50", "2.0", "10", "18", "1,234"]
