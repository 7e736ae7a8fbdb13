"""Every option refuses a value of the wrong type."""

import dataclasses
import inspect

import pytest

import jaxvol as jv
from jaxvol import forecast

MODELS = ["HAR", "ACH", "GARCH", "HARC", "JumpSize", "Overnight", "HARCJN"]


def wrong_values(default):
    if isinstance(default, bool):
        return ["no", 2, 0.5]
    return ["0.9", True, *([50.5] if isinstance(default, int) else [])]


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    kind = getattr(forecast, name)
    for field in dataclasses.fields(kind):
        names_a_column = field.name in ("measure", "target", "extra")
        for value in [3, [3]] if names_a_column else wrong_values(field.default):
            with pytest.raises(jv.DataError):
                kind(**{field.name: value})


def test_verbs(daily):
    results = forecast.backtest(jv.HAR(), daily, window=280)
    actual, predicted = results.actual, results.forecast
    calls = [
        (jv.HAR().fit, daily),
        (jv.HAR().fit(daily).forecast,),
        (forecast.backtest, jv.HAR(), daily),
        (forecast.daily_measures, daily),
        (forecast.evaluate, results),
        (forecast.diebold_mariano, actual, predicted, 2 * predicted),
        (forecast.mincer_zarnowitz, actual, predicted),
        (jv.ACH().simulate, {"omega": 0.2, "alpha": 0.1, "beta": 0.8}),
        (forecast.GARCH().simulate, {"mu": 0, "omega": 0.2, "alpha1": 0.1, "beta": 0.8}),
    ]
    for verb, *arguments in calls:
        for name, option in list(inspect.signature(verb).parameters.items())[len(arguments) :]:
            if option.kind is option.VAR_KEYWORD:
                continue
            for value in wrong_values(option.default):
                with pytest.raises(jv.DataError):
                    verb(*arguments, **{name: value})
    with pytest.raises(jv.DataError, match="numbers"):
        forecast.mse(["a"], ["b"])
    with pytest.raises(jv.DataError, match="alpha must be a finite number"):
        jv.ACH().simulate({"omega": 0.2, "alpha": "0.1", "beta": 0.8})
