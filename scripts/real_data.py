"""The real data sets that the studies use. They lie in ../shared/data, beside the checkout."""

from pathlib import Path

import pandas as pd

import jaxvol as jv

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"
FILES = {
    "IBM 1990": ("ibm-1990s/ibm_1990_trades_quotes.csv.gz", "XNYS"),
    "IBM 1999": ("ibm-1990s/ibm_199912_trades.csv.gz", "XNYS"),
    "IBM 2013": ("lean/ibm", None),
    "BAC 2013": ("lean/bac", None),
    "EUR/USD 2014": ("lean/eurusd", None),
    "TAQ trades": ("taq/sampleTDataRaw.csv.gz", None),
    "TAQ quotes": ("taq/sampleQDataRaw.csv.gz", None),
    "AMZN 2012": ("lobster", None),
}
NAMES = (*FILES, "IBM 2024")


def ticks(name):
    if name in FILES:
        path, session = FILES[name]
        return jv.read_ticks(DATA / path, session=session)
    # This file has one-second changes in cents and no level, so each day starts at $190.
    frame = pd.read_parquet(DATA / "ibm_2024_sec.parquet")
    time = pd.to_datetime(frame["day"]) + pd.to_timedelta(frame["time"], unit="s")
    price = 190 + frame.groupby("day")["diff"].cumsum() / 100
    return jv.Ticks.from_frame(pd.DataFrame({"time": time, "price": price}), session="XNYS")


# Each panel's session, and which end of a bar its stamps are.
PANELS = {
    "us_stocks_1min_2024": ("XNYS", "start"),
    "us_liquid_1min_2025": ("XNYS", "start"),
    "us_sp500_1min_2007": ("XNYS", None),
    "us_taq_trades_2007": ("XNYS", None),
    "nse_ticks_2021": ("XBOM", None),
    "fx_gold_ticks_2014": ("fx", None),
    "index_sp_nq_1min_2023_2025": ("XNYS", None),
    "gold_xauusd_1min_2024": ("fx", "start"),
    "crypto_btc_eth_1min_2018h1": ("24/7", "start"),
}


def panel(name):
    """Return a panel's assets by symbol. Any other set is a panel of one."""
    if name not in PANELS:
        return {name: ticks(name)}
    session, stamp = PANELS[name]
    return jv.read_panel(DATA / "panels" / f"{name}.parquet", session=session, bar_stamp=stamp)


def everything(names=()):
    """Yield the named sets of ticks or bars, or else all, with their assets."""
    for name in names or (*NAMES, *PANELS, "others"):
        yield from _others() if name == "others" else [(name, panel(name))]


def _others():
    for path in (DATA / "taq/sampleMultiTradeData.csv.gz", DATA / "taq/transData.csv.gz"):
        yield path.name, jv.read_panel(path, tz="America/New_York")
    yield "SPY bars", jv.read_panel(DATA / "bars/spy_5min_ib_2018_2020.parquet", session="XNYS")
    frame = pd.read_parquet(DATA / "bars/spy_1min_2019_2023.parquet")
    time = pd.to_datetime(frame["date"]) + pd.to_timedelta(571 + frame["minute"], unit="min")
    prices = frame[["price"]].assign(time=time)
    yield "SPY minutes", {"SPY": jv.Ticks.from_frame(prices, session="XNYS")}
    frame = pd.read_parquet(DATA / "panels/fx_triangle_1s_undated.parquet")
    time = pd.Timestamp("2020-01-07") + pd.to_timedelta(frame.pop("second"), unit="s")
    pairs = frame.assign(time=time).groupby("symbol", observed=True)
    yield "fx_triangle", {name: jv.Ticks.from_frame(rows, tz="UTC") for name, rows in pairs}
    for path in sorted(DATA.glob("vendors/*/*")):
        try:
            yield path.name, jv.read_panel(path)
        except jv.DataError as error:
            print(f"{path.name} is not read: {error}")
