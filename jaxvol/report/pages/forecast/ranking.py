"""Which of the models in a backtest forecast best."""

from typing import NamedTuple

import pandas as pd

from jaxvol.errors import held_warnings
from jaxvol.forecast.evaluation import evaluate

# A model is out of the 90% model confidence set if its p-value is below this.
OUT_OF_SET = 0.1


class Ranking(NamedTuple):
    """The table of `evaluate` by QLIKE, which a few wild days sway less than the squared error."""

    scores: pd.DataFrame

    @classmethod
    def of(cls, backtest: pd.DataFrame) -> "Ranking":
        """A model with a forecast that is not positive has no QLIKE, and enters no test."""
        is_sound = backtest.groupby(["horizon", "model"])["forecast"].transform("min") > 0
        parts = [rows for _, rows in backtest.groupby(is_sound)]
        with held_warnings():  # The command's own scores gave them.
            scores = pd.concat([evaluate(rows, loss="qlike") for rows in parts])
        return cls(scores.sort_values(["horizon", "qlike"]))

    @property
    def is_contest(self) -> bool:
        return len(self.scores.loc[1]) > 1 and self.scores.loc[1, "qlike"].notna().any()

    @property
    def winner(self) -> str:
        """The model with the least loss one day ahead."""
        return str(self.scores.loc[1].index[0])

    def verdict(self) -> str:
        """Name the winner, and say whether it may have won by chance."""
        rivals = self.scores.loc[1].iloc[1:]
        near = rivals.index[rivals["mcs_p_value"] >= OUT_OF_SET]
        margin = f"within chance of {' and '.join(near)}" if len(near) else "by more than chance"
        if rivals["qlike"].isna().all():
            margin = "since the others' forecasts were not all positive"
        text = f"{self.winner} forecast the next day best, {margin}."
        best = self.scores["qlike"].dropna().groupby("horizon").head(1).index
        others = [f" Over {days} days {name} did." for days, name in best if name != self.winner]
        return text + "".join(others)
