import csv
import io

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Chart, Page
from jaxvol.report.tables import csv_bytes

matplotlib.use("Agg")


def test_text_stays_text_in_html():
    text = '<script>alert("x")</script>'
    page = Page(text, text, text, [Card(text, text, text)], [text], root=text)
    for add in (page.heading, page.text, page.hint):
        add(text)
    page.table(pd.DataFrame({text: [text]}, [text]))
    page.table(pd.DataFrame({text: [f"`{text}`"]}), [Link(text, text)])
    page.charts(Chart(text, [], {}, [text]))
    page.data([text], {text: 1})
    assert b"<script>" not in page.render() and page.render().count(b"</script>") == 3


@pytest.mark.parametrize("text", ["=1+1", "+1", "-a", "@x", "\t=1", " =1"])
def test_text_stays_text_in_csv(text):
    frame = pd.DataFrame({text: [text], "number": [-1.5]}, pd.Index([text], name="asset"))
    rows = list(csv.reader(io.StringIO(csv_bytes(frame).decode())))
    assert rows == [["asset", f"'{text}", "number"], [f"'{text}", f"'{text}", "-1.5"]]


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata", "UTC"])
def test_spot_volatility_is_written_as_pandas_reads_it(zone):
    times = pd.date_range("2024-11-03", periods=30, freq="30min", tz=zone, name="time")
    values = np.exp(20 * np.random.default_rng(0).standard_normal((30, 2)))
    frame = pd.DataFrame(values, times, ["=a", "b"])
    written = pd.read_csv(io.BytesIO(csv_bytes(frame)), index_col=0, dtype=str)
    assert list(written) == ["'=a", "b"] and list(written.index) == list(map(str, times))
    np.testing.assert_array_equal(written.map(float), values)


def test_no_line_crosses_a_night():
    params = {"kappa": 6e-4, "mu": -19.6, "sigma": 0.03}
    model = jv.SPD(diurnal=None, day_level=False)
    figure = model.at(params, model.simulate(params, days=3)).plot()
    x, y = figure.axes[0].lines[0].get_data()
    assert np.isnan(y).sum() == 2 and np.nanmax(np.diff(x)) == 300
