"""TickSV, in three stages that docs/tick-sv-method.md follows in order.

1. Calibrate a sample once: `calibrating/` gives a `Calibration`.
2. Measure ticks into a table: `binning/`, then `measuring/`.
3. Infer moments from a table, parameters and a query: `inferring/`.

`model.py` and `results.py` hold the verbs, and `live/` runs the last two stages minute by minute.
"""

from jaxvol.models.tick_sv.binning.jumps import JUMP_THRESHOLD
from jaxvol.models.tick_sv.inferring.bands import normal_reach
from jaxvol.models.tick_sv.inferring.forecasts import USUAL_SECONDS
from jaxvol.models.tick_sv.model import TickSV

__all__ = ["JUMP_THRESHOLD", "USUAL_SECONDS", "TickSV", "normal_reach"]
