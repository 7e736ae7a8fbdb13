"""NUTS steps in coordinates that whiten the posterior, from blackjax or numpyro."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.inference.objective import Problem, Spec, log_density

if TYPE_CHECKING:
    from blackjax.mcmc.hmc import HMCState

# The sampler's state, and that of the step size's averaging.
_Carry = tuple["HMCState", tuple[np.ndarray | Array, ...]]
# Steps in one compiled call. Between calls the host adapts the metric and reports progress.
SEGMENT = 25


class Chain(NamedTuple):
    """One chain between segments.

    Attributes:
        position: Where it is, in unconstrained coordinates.
        basis: A square root of the metric, with one column for each free parameter.
        key: The raw data of its random key.
        averaging: The state of the step size's dual averaging.
        target: The acceptance rate to aim for.
        adapting: Whether the step size still moves.
        steps: How many of the segment's steps to take.
    """

    position: np.ndarray | Array
    basis: np.ndarray | Array
    key: np.ndarray | Array
    averaging: tuple[np.ndarray | Array, ...]
    target: np.ndarray | Array
    adapting: np.bool_ | Array
    steps: np.int32 | Array


def fresh_averaging(step_size: float, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Return blackjax's dual-averaging state at a step size, centred on twice that size."""
    log_step = np.log(step_size)
    return tuple(np.asarray(x, dtype) for x in (log_step, log_step, 1, 0, log_step + np.log(2)))


def advance(spec: Spec, problem: Problem, chain: Chain) -> tuple[Chain, Array, dict[str, Array]]:
    """Run one segment, and return the chain, its positions and their statistics."""
    from blackjax.adaptation import step_size
    from blackjax.mcmc import nuts

    def density(z: Array) -> Array:
        return log_density(spec, problem, chain.position + chain.basis @ z)

    kernel = nuts.build_kernel()
    _, average, _ = step_size.dual_averaging_adaptation(chain.target)
    origin = jnp.zeros(chain.basis.shape[1], chain.basis.dtype)
    key, *keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(chain.key)), SEGMENT + 1)

    def step(
        carry: _Carry, row: tuple[Array, Array]
    ) -> tuple[_Carry, tuple[Array, dict[str, Array]]]:
        state, averaging = carry
        size = jnp.exp(jnp.where(chain.adapting, averaging[0], averaging[1]))
        state, info = kernel(row[1], state, density, size, jnp.ones_like(origin))
        moved = average(step_size.DualAveragingAdaptationState(*averaging), info.acceptance_rate)
        updated = tuple(
            jnp.where(chain.adapting, new, old) for new, old in zip(moved, averaging, strict=True)
        )
        stats = {
            "diverging": info.is_divergent,
            "acceptance_rate": info.acceptance_rate,
            "energy": info.energy,
            "lp": state.logdensity,
            "n_steps": info.num_integration_steps,
            "step_size": size,
        }
        live = row[0] < chain.steps
        carry = jax.tree.map(lambda new, old: jnp.where(live, new, old), (state, updated), carry)
        return carry, (chain.position + chain.basis @ carry[0].position, stats)

    start = (nuts.init(origin, density), chain.averaging)
    rows = (jnp.arange(SEGMENT), jnp.stack(keys))
    (_, averaging), (positions, stats) = lax.scan(step, start, rows)
    after = chain._replace(
        position=positions[-1], key=jax.random.key_data(key), averaging=averaging
    )
    return after, positions, stats


def run_numpyro(
    spec: Spec, problem: Problem, chains: list[Chain], warmup: int, draws: int, progress: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Run whole chains with numpyro, from the same starts and metric."""
    from numpyro.infer import MCMC, NUTS

    centre, basis = chains[0].position, chains[0].basis
    starts = np.stack([np.linalg.pinv(basis) @ (chain.position - centre) for chain in chains])
    kernel = NUTS(
        potential_fn=lambda z: -log_density(spec, problem, centre + basis @ z),
        target_accept_prob=float(chains[0].target),
    )
    mcmc = MCMC(
        kernel,
        num_warmup=warmup,
        num_samples=draws,
        num_chains=len(chains),
        chain_method="vectorized",
        progress_bar=progress,
    )
    fields = {"diverging": "diverging", "accept_prob": "acceptance_rate", "energy": "energy"}
    fields |= {"num_steps": "n_steps", "potential_energy": "lp"}
    key = jax.random.wrap_key_data(jnp.asarray(chains[0].key))
    start = jnp.asarray(starts if len(chains) > 1 else starts[0])
    mcmc.run(key, init_params=start, extra_fields=tuple(fields))
    extra = mcmc.get_extra_fields(group_by_chain=True)
    stats = {ours: np.asarray(extra[theirs]) for theirs, ours in fields.items()}
    positions = centre + np.asarray(mcmc.get_samples(group_by_chain=True)) @ basis.T
    return positions, stats | {"lp": -stats["lp"]}
