"""Joint paths of the four parts of HAR-CJN, in percent."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arguments import check_count
from jaxvol.forecast.likelihood.ach import ACH, Spell
from jaxvol.forecast.likelihood.base import generator
from jaxvol.forecast.likelihood.garch_t import GarchRegression, Past, State, remember
from jaxvol.inference.devices import Placement
from jaxvol.inference.parameters import HostParams, Params

Part = ACH | GarchRegression
# Each part's name and model, in a form that can be hashed.
Parts = tuple[tuple[str, Part], ...]
# Shocks are kept for the next call up to this many days times paths: 40 MB.
_MOST_KEPT = 10**6


class States(NamedTuple):
    """What a day hands on: the hazard's state, and those of the other parts by name."""

    spell: Spell
    others: dict[str, State]


def simulate_paths(
    parts: Mapping[str, Part],
    params: Mapping[str, HostParams],
    states: States,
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
    tails = tuple(params[name].get("nu", np.inf) for name in parts)
    draw = _kept_shocks if len(shifts) * paths <= _MOST_KEPT else _draw_shocks
    shocks = draw(tuple(parts.items()), tails, (len(shifts), paths), check_count("seed", seed, 0))
    with Placement.choose(dtype="float64").active():
        start = jax.tree.map(lambda x: np.asarray(x, float), (states, past))
        days = _run(tuple(parts.items()), params, caps, start, shifts, shocks)
        return {name: np.asarray(values) for name, values in days.items()}


def _draw_shocks(
    parts: Parts, tails: tuple[float, ...], shape: tuple[int, int], seed: int
) -> dict[str, np.ndarray]:
    # Each kind of shock has its own stream, so a day's shocks do not depend on the horizon.
    streams = generator(seed).spawn(len(parts) + 1)
    shocks = {"session": streams[0].standard_normal(shape)}
    for (name, part), nu, rng in zip(parts, tails, streams[1:], strict=True):
        shocks[name] = (
            rng.random(shape) if isinstance(part, ACH) else part._shocks({"nu": nu}, rng, shape)
        )
    return shocks


# A backtest asks for the same shocks at every origin between two fits.
_kept_shocks = lru_cache(maxsize=1)(_draw_shocks)


@partial(jax.jit, static_argnums=0)
def _run(
    parts: Parts,
    params: Mapping[str, Params],
    caps: Params,
    start: tuple[States, Past],
    shifts: Array,
    shocks: Mapping[str, Array],
) -> dict[str, Array]:
    def one_path(own: Mapping[str, Array]) -> dict[str, Array]:
        return lax.scan(partial(_day, parts, params, caps), start, (shifts, own))[1]

    return jax.vmap(one_path, in_axes=1, out_axes=1)(shocks)


def _day(
    parts: Parts,
    params: Mapping[str, Params],
    caps: Params,
    carry: tuple[States, Past],
    inputs: tuple[Array, Mapping[str, Array]],
) -> tuple[tuple[States, Past], dict[str, Array]]:
    (states, past), (shift, shocks) = carry, inputs
    after, drawn = {}, {}
    for name, part in parts:
        if isinstance(part, ACH):
            hazard, jump, spell = part._draw(params[name], states.spell, shift, shocks[name])
            continue
        path = part._draw(params[name], states.others[name], past, shocks[name])
        after[name], drawn[name] = path.state, part._to_column(path.error + path.mean)
        if name == "overnight":
            night = path.variance + path.mean**2
    after["size"] = jax.tree.map(partial(jnp.where, jump), after["size"], states.others["size"])
    c, size = jnp.minimum(drawn["continuous"], caps["c"]), jnp.minimum(drawn["size"], caps["j"])
    j = jnp.where(jump, size, 0.0)
    today = {"c": c, "j": j, "open_to_close": jnp.sqrt(c + j) * shocks["session"]}
    expected = {"hazard": hazard, "expected_j": hazard * size, "expected_night": 0.0 * c}
    today["overnight"] = 0.0 * c
    if "overnight" in drawn:
        limit = jnp.sqrt(caps["overnight"])
        today["overnight"] = jnp.clip(drawn["overnight"], -limit, limit)
        expected["expected_night"] = jnp.minimum(night, caps["overnight"])
    return (States(spell, after), remember(past, today)), today | expected
