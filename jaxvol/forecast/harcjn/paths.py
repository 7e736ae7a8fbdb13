"""Joint paths of the four parts of HAR-CJN, in percent."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arguments import check_count
from jaxvol._util.compat import enable_x64
from jaxvol.forecast.likelihood.base import generator
from jaxvol.forecast.likelihood.garch_t import Past, remember

ByPart = Mapping[str, Any]
_MOST_KEPT = 10**6


def simulate_paths(
    parts: ByPart,
    params: ByPart,
    states: ByPart,
    past: Past,
    shifts: np.ndarray,
    caps: Mapping[str, float],
    paths: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """Simulate `len(shifts)` days on from one state. Each result is `(days, paths)`.

    Args:
        parts, params, states: Each part's model, parameters and state.
        past: The last month of `c`, `j` and `open_to_close`.
        shifts: What each day's covariates add to the expected wait for a jump.
        caps: The largest `c`, `j` and squared `overnight` return allowed.
    """
    tails = tuple(params[name].get("nu") for name in parts)
    draw = _kept_shocks if len(shifts) * paths <= _MOST_KEPT else _draw_shocks
    shocks = draw(tuple(parts.items()), tails, (len(shifts), paths), check_count("seed", seed, 0))
    with enable_x64():
        start = jax.tree.map(lambda x: np.asarray(x, float), (states, past))
        days = _run(tuple(parts.items()), params, caps, start, shifts, shocks)
        return {name: np.asarray(values) for name, values in days.items()}


def _draw_shocks(parts: Any, tails: Any, shape: tuple[int, int], seed: int) -> ByPart:
    # Each kind of shock has its own stream, so a day's shocks do not depend on the horizon.
    streams = generator(seed).spawn(len(parts) + 1)
    shocks = {"session": streams[0].standard_normal(shape)}
    for (name, part), nu, rng in zip(parts, tails, streams[1:], strict=True):
        shocks[name] = (
            rng.random(shape) if name == "hazard" else part._shocks({"nu": nu}, rng, shape)
        )
    return shocks


# A backtest asks for the same shocks at every origin between two fits.
_kept_shocks = lru_cache(maxsize=1)(_draw_shocks)


@partial(jax.jit, static_argnums=0)
def _run(
    parts: Any, params: ByPart, caps: ByPart, start: Any, shifts: Array, shocks: ByPart
) -> dict[str, Array]:
    def one_path(own: ByPart) -> dict[str, Array]:
        return lax.scan(partial(_day, dict(parts), params, caps), start, (shifts, own))[1]

    return jax.vmap(one_path, in_axes=1, out_axes=1)(shocks)


def _day(parts: ByPart, params: ByPart, caps: ByPart, carry: Any, inputs: Any) -> Any:
    (states, past), (shift, shocks) = carry, inputs
    after, drawn = {}, {}
    for name in (name for name in parts if name != "hazard"):
        path = parts[name]._draw(params[name], states[name], past, shocks[name])
        after[name], drawn[name] = path.state, parts[name]._to_column(path.mean + path.error)
        if name == "overnight":
            night = path.mean**2 + path.variance
    hazard, jump, after["hazard"] = parts["hazard"]._draw(
        params["hazard"], states["hazard"], shift, shocks["hazard"]
    )
    after["size"] = jax.tree.map(partial(jnp.where, jump), after["size"], states["size"])
    c, size = jnp.minimum(drawn["continuous"], caps["c"]), jnp.minimum(drawn["size"], caps["j"])
    j = jnp.where(jump, size, 0.0)
    today = {"c": c, "j": j, "open_to_close": jnp.sqrt(c + j) * shocks["session"]}
    expected = {"hazard": hazard, "expected_j": hazard * size, "expected_night": 0.0 * c}
    today["overnight"] = 0.0 * c
    if "overnight" in parts:
        limit = jnp.sqrt(caps["overnight"])
        today["overnight"] = jnp.clip(drawn["overnight"], -limit, limit)
        expected["expected_night"] = jnp.minimum(night, caps["overnight"])
    return (after, remember(past, today)), today | expected
