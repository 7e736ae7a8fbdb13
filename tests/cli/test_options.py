import pytest

import jaxvol as jv
from jaxvol.cli.common.options import pairs, read_options
from jaxvol.cli.fit import build_model


@pytest.mark.parametrize(
    ("words", "value"), [("no No off false 0", False), ("yes ON true True 1", True)]
)
def test_switches_mean_what_they_say(words, value):
    for word in words.split():
        assert build_model("spd", pairs([f"day_level={word}"], "--set")).day_level is value
        assert read_options(read=[f"clean={word}"]) == {"clean": value}


def test_a_stock_or_a_column_may_be_called_on():
    options = read_options(columns="price=no", read=["symbol=ON"])
    assert options == {"columns": {"price": "no"}, "symbol": "ON"}


def test_spd0_and_spd1_are_the_models_of_the_paper():
    paper = {"diurnal": False, "day_level": False, "interpolate": False}
    assert build_model("spd0", {}) == jv.SPD(**paper)
    assert build_model("SPD1", {}) == jv.SPD(trades=True, **paper)
    assert build_model("spd", {}) == jv.SPD()
