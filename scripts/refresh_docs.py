"""Rewrite the worked examples' printed output in place, and redraw every picture of the manual.

Their code runs in an empty folder. What a block prints replaces the ```text block after
it, and the pictures that it saves go to docs/images. The picture of the report needs chromium.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

import jaxvol as jv
from jaxvol.report.axes import ORANGE, OpenTime, finish, new_figure
from jaxvol.report.figures import spot_panel

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)
CHROMIUM = (
    "--headless",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--hide-scrollbars",
    "--window-size=1100,990",
    "--virtual-time-budget=10000",
)


def with_output(page):
    """Run a page's code, and return the page with what each block printed."""
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        text = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return block[1] + (f"\n```text\n{text}\n```\n" if text else "")

    return BLOCK.sub(run, page)


def photograph(page, picture):
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*CHROMIUM, f"--user-data-dir={page.parent / 'profile'}", *["--no-sandbox"] * is_root]
    command = ["chromium", *flags, f"--screenshot={picture}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)


def draw_spot(picture):
    """Draw TickSV's estimate and band against the truth, in a simulated market."""
    market = jv.simulate.pelletier_wei(days=21, seed=0)
    sessions = market.ticks.select(start=str(market.ticks.sessions.dates[-3])).sessions
    spot = jv.estimate(market.ticks).spot_volatility().iloc[-3 * 78 :]
    figure, (ax,) = new_figure(3.2)
    spot_panel(ax, spot, sessions, 0.9)
    truth = 100 * market.spot_volatility()[spot.index].to_frame()
    x, (y,) = OpenTime(sessions).broken(truth, steps=True)
    ax.plot(x, y, color=ORANGE, linewidth=1)
    ax.legend(["90% band", "estimate", "truth"], frameon=False, ncols=3)
    finish(ax, "Five-minute volatility from simulated noisy ticks", "% a year")
    figure.savefig(picture, dpi=100)


def keep(picture, folder):
    """Store a picture with a palette, which makes it several times smaller."""
    with Image.open(picture) as image:
        few = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    few.save(folder / picture.name, optimize=True)


if __name__ == "__main__":
    if shutil.which("chromium") is None:
        sys.exit("The picture of the report needs chromium on PATH.")
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        folder = Path.cwd()
        for page in (DOCS / "tutorial.md", DOCS / "events.md"):
            page.write_text(with_output(page.read_text()))
        photograph(folder / "report.html", folder / "report.png")
        for picture in folder.glob("*.png"):
            keep(picture, DOCS / "images")
        draw_spot(folder / "spot.png")
        keep(folder / "spot.png", DOCS)
