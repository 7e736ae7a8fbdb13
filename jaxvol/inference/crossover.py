"""From how many sessions an accelerator beats the CPU: as measured here, or else by an estimate."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxvol._util import threads
from jaxvol._util.files import atomic_path, cache_folder

_FILE = "crossovers.json"
# Beyond this many threads, the interpreter keeps more cores from making a CPU quicker.
_MOST_CORES = 8


class Crossover(NamedTuple):
    """The fewest sessions for which a kind of accelerator is quicker, or None if it never is."""

    kind: str
    sessions: int | None
    is_measured: bool

    def is_reached(self, sessions: float) -> bool:
        return self.sessions is not None and sessions >= self.sessions

    def why(self, sessions: float) -> str:
        """Say what this means for a job."""
        source = "`jaxvol benchmark` found" if self.is_measured else "an estimate finds"
        if self.sessions is None:
            return f"{source} the {self.kind} no quicker for this model"
        limit = f"{source} the {self.kind} quicker from {self.sessions:,} sessions on"
        return f"{limit}, and the job has about {sessions:,.0f}"


def of(device: jax.Device, dtype: np.dtype, model: object) -> Crossover:
    """Return what `remember` kept, or else the model's own estimate for a GPU."""
    if (key := _key(device, dtype, type(model).__name__)) in (kept := _read()):
        return Crossover(device.device_kind, kept[key], is_measured=True)
    per_core = getattr(model, "_gpu_sessions", None) if device.platform == "gpu" else None
    estimate = per_core and per_core * min(threads.cores(), _MOST_CORES)
    return Crossover(device.device_kind, estimate, is_measured=False)


def remember(device: jax.Device, dtype: np.dtype, sessions: Mapping[str, int | None]) -> Path:
    """Keep the fewest sessions at which a device won, by model, and return the file."""
    new = {_key(device, dtype, model): least for model, least in sessions.items()}
    with atomic_path(path := cache_folder() / _FILE) as temporary:
        temporary.write_text(json.dumps({**_read(), **new}, indent=2), encoding="utf-8")
    return path


def first_win(wins: Mapping[int, bool]) -> int | None:
    """Return the size from which the accelerator always won, given whether it did at each."""
    lost = max((size for size, won in wins.items() if not won), default=0)
    return min((size for size in wins if size > lost), default=None)


def _key(device: jax.Device, dtype: np.dtype, model: str) -> str:
    return f"{device.device_kind}, {dtype.name}, {model}"


def _read() -> dict[str, int | None]:
    """Return the entries that make sense. A missing or damaged file has none."""
    try:
        found = json.loads((cache_folder() / _FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return {}
    entries = found.items() if isinstance(found, dict) else ()
    return {key: n for key, n in entries if n is None or (type(n) is int and n > 0)}
