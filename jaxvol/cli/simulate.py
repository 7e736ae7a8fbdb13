"""`jaxvol simulate` and `jaxvol demo`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli import fit
from jaxvol.cli.common import options as shared
from jaxvol.cli.common.folder import Job, OutFolder
from jaxvol.cli.common.terminal import say
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.data.ticks import Ticks

Days = Annotated[int, Option(min=1, max=2520, help="The number of sessions.")]


def command(
    out: shared.Out = Path("out"),
    market: Annotated[
        str, Option(help="pelletier-wei, li-nolte or news-and-bounce.")
    ] = "pelletier-wei",
    days: Days = 21,
    seed: shared.Seed = 0,
    tick_size: Annotated[float | None, Option(help="Round prices to this grid.")] = None,
) -> None:
    """Simulate noisy ticks with known volatility.

    Writes ticks.csv, with the truth in true_spot.csv, true_daily.csv and true_jumps.csv.
    """
    from jaxvol import simulate
    from jaxvol.report.tables import csv_bytes

    designs = {name.replace("_", "-"): name for name in simulate.__all__ if name.islower()}
    if (key := market.replace("_", "-")) not in designs:
        raise DataError(f"There is no market {market!r}. Choose from {', '.join(designs)}.")
    folder = OutFolder(out, Job("simulate", (key,), repr((days, seed, tick_size))))
    rounding = {} if tick_size is None else {"tick_size": tick_size}
    truth = getattr(simulate, designs[key])(days, seed=seed, **rounding)
    tables = {
        "true_spot.csv": truth.spot_volatility().to_frame(),
        "true_daily.csv": truth.integrated_variance().to_frame(),
        "true_jumps.csv": truth.jumps,
    }
    files = {name: csv_bytes(table) for name, table in tables.items()}
    folder.write({"ticks.csv": _ticks_csv(truth.ticks), **files})
    say(f"Wrote {len(truth.ticks):,} ticks in {days} XNYS sessions to {out / 'ticks.csv'}")


def demo(
    out: shared.Out = Path("out/demo"),
    days: Days = 21,
    seed: shared.Seed = 0,
    device: shared.Device = None,
    dtype: shared.Dtype = None,
) -> None:
    """Simulate a month of noisy ticks, write them to a CSV file, and fit that file."""
    command(out, "news-and-bounce", days, seed)
    fit.command(
        [str(out / "ticks.csv")],
        out,
        device=device,
        dtype=dtype,
        reading={"session": "XNYS", "symbol": "SIM"},
    )


def _ticks_csv(ticks: "Ticks") -> bytes:
    """Write local clock times, as a vendor does. Arrow formats them far faster than pandas."""
    import pyarrow
    from pyarrow import csv

    time = ticks.sessions.localize(ticks.time).tz_localize(None).as_unit("us")
    file = io.BytesIO()
    file.write(b"time,price\n")
    table = pyarrow.table({"time": time, "price": ticks.price.round(8)})
    csv.write_csv(table, file, csv.WriteOptions(include_header=False))
    return file.getvalue()
