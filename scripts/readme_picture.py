"""Draw docs/spot.png: TickSV's estimate and band against the truth, in a simulated market."""

from pathlib import Path

import jaxvol as jv
from jaxvol.report.axes import ORANGE, OpenTime, finish, new_figure
from jaxvol.report.figures import spot_panel

market = jv.simulate.pelletier_wei(days=21, seed=0)
sessions = market.ticks.select(start=str(market.ticks.sessions.dates[-3])).sessions
spot = jv.estimate(market.ticks).spot_volatility().iloc[-3 * 78 :]
figure, ax = new_figure(3.2)
spot_panel(ax, spot, sessions, 0.9)
truth = 100 * market.spot_volatility()[spot.index].to_frame()
x, (y,) = OpenTime(sessions).broken(truth, steps=True)
ax.plot(x, y, color=ORANGE, linewidth=1)
ax.legend(["90% band", "estimate", "truth"], frameon=False, ncols=3)
finish(ax, "Five-minute volatility from simulated noisy ticks", "% a year")
figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "spot.png", dpi=100)
