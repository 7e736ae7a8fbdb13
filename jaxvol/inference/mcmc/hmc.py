"""Hamiltonian Monte Carlo through learnt transports, with all chains in lockstep.

Seen through a transport the posterior is nearly standard normal, and then a trajectory
is a rotation. So each step rotates exactly, and only what remains of the density kicks the
momentum, as in split HMC. A quarter turn gives a new draw in a few gradients. All chains take
the same number of steps, so none waits for another as under NUTS.

With several modes, a chain's state includes which transport it is seen through, drawn by that
one's part in the proposals' density. A jump keeps the normal side and changes the transport.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol.inference.mcmc import proposals
from jaxvol.inference.mcmc.settings import Plan
from jaxvol.inference.mcmc.target import Target
from jaxvol.inference.mcmc.transport import Evaluated

# A little over a quarter turn makes up for the draws that a rejection repeats.
_TURN = 0.55 * np.pi
# Each trajectory is longer or shorter by up to this share, so that none resonates.
_JITTER = 0.25
# Two steps are accepted often enough, but so long that a rare trajectory flies off.
_FEWEST_STEPS, _FIRST_STEPS, _MOST_STEPS = 3, 4, 32
# An error in the energy beyond this is a divergence, as for NUTS.
_DIVERGENCE = 1000.0
# Each chain starts at one of this many proposals, chosen by importance.
_CANDIDATES = 8


class _State(NamedTuple):
    """Arrays `(assets, chains, ...)`.

    Attributes:
        which, z: The transport, and the position on its normal side.
        force: The gradient of the posterior's log density there, less the standard normal's.
        points, values, gradients: The position, log density and gradient on the posterior's side.
    """

    which: np.ndarray
    z: np.ndarray
    force: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def where(self, keep: np.ndarray, other: "_State") -> "_State":
        return _State(*(np.where(keep.T, a.T, b.T).T for a, b in zip(self, other, strict=True)))


def run(
    target: Target, plan: Plan, on_step: Callable[[], object]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the points and the statistics of the draws, `(assets, chains, draws, ...)`."""
    chains = _Chains(target, plan)
    # The log of the number of steps that each mode of each asset wants. A small mode can be much
    # the harder one. All chains take the largest number that any of them wants.
    wanted = np.full((len(target.frames), chains.most_modes), np.log(_FIRST_STEPS))
    moves, asset = np.zeros_like(wanted), np.arange(len(wanted))[:, None]
    kept = []
    for step in range(1, plan.warmup + plan.draws + 1):
        # A trajectory that overflows is rejected like any other.
        with np.errstate(all="ignore"):
            chains.jump()
            at = asset, chains.state.which
            stats = chains.move(float(np.exp(wanted[at].max())))
        if step > plan.warmup:
            kept.append((chains.state.points, stats))
        else:
            np.add.at(moves, at, 1)
            shortfall = plan.target_accept - stats["acceptance_rate"]
            np.add.at(wanted, at, shortfall / np.sqrt(plan.chains * moves[at]))
            wanted = np.clip(wanted, np.log(_FEWEST_STEPS), np.log(_MOST_STEPS))
        on_step()
    return np.stack([points for points, _ in kept], axis=2), {
        name: np.stack([stats[name] for _, stats in kept], axis=2) for name in kept[0][1]
    }


class _Chains:
    """The chains of some assets. They start apart, and at every mode by its share."""

    def __init__(self, target: Target, plan: Plan) -> None:
        self._target, self._count = target, plan.chains
        self._generators = [np.random.default_rng(plan.seed) for _ in target.frames]
        self._mixtures = proposals.learn(target, self._generators)
        self._modes = np.array([[len(mixture.shares)] for mixture in self._mixtures])
        self.most_modes = int(self._modes.max())
        self.state = self._seen_anew(self._starts())

    def move(self, steps: float) -> dict[str, np.ndarray]:
        """Take every chain one draw on, in about so many steps, and return the statistics."""
        size = self.state.z.shape[2]
        momentum = np.array([rng.standard_normal((self._count, size)) for rng in self._generators])
        # Rounding at random gives the wanted number on average.
        count = max(int(steps + self._generators[0].random()), _FEWEST_STEPS)
        angle = _TURN / count * (1 + _JITTER * (2 * self._uniform()[..., None] - 1))
        cos, sin = np.cos(angle), np.sin(angle)
        before, end = (momentum**2).sum(axis=2) / 2 - self._log_density(self.state), self.state
        for _ in range(count):
            momentum = momentum + angle / 2 * end.force
            z, momentum = cos * end.z + sin * momentum, cos * momentum - sin * end.z
            end = self._at(end.which, z)
            momentum = momentum + angle / 2 * end.force
            # A trajectory that leaves the posterior's support must not come back.
            momentum[~np.isfinite(end.values)] = np.nan
        after = (momentum**2).sum(axis=2) / 2 - self._log_density(end)
        error = np.where(np.isnan(after - before), np.inf, after - before)
        chance = np.exp(-np.maximum(error, 0.0))
        accepted = self._uniform() < chance
        self.state = end.where(accepted, self.state)
        return {
            "diverging": error > _DIVERGENCE,
            "acceptance_rate": chance,
            "energy": np.where(accepted, after, before),
            "lp": self.state.values,
            "n_steps": np.full(chance.shape, count),
            "step_size": angle[..., 0],
        }

    def _uniform(self) -> np.ndarray:
        return np.array([rng.random(self._count) for rng in self._generators])

    def _starts(self) -> Evaluated:
        sources = list(zip(self._mixtures, self._generators, strict=True))
        count = _CANDIDATES * self._count
        points = np.array([each.propose(rng, each.pick(rng, count)) for each, rng in sources])
        starts = []
        for (mixture, rng), seen in zip(sources, self._target.slopes(points), strict=True):
            scores = seen.values - mixture.log_density(seen.points) + rng.gumbel(size=count)
            starts.append([part[np.argsort(-scores)[: self._count]] for part in seen])
        return Evaluated(*map(np.array, zip(*starts, strict=True)))

    def jump(self) -> None:
        """Let each chain try another mode, if there is one."""
        if self.most_modes == 1:
            return
        now = self.state
        here = self._seen_anew(Evaluated(now.points, now.values, now.gradients))
        other = (here.which + 1 + (self._uniform() * (self._modes - 1)).astype(int)) % self._modes
        # The shares alone refuse most jumps to a small mode, which then cost no density.
        rows = zip(self._mixtures, here.which, other, strict=True)
        odds = np.log([each.shares[new] / each.shares[old] for each, old, new in rows])
        self.state, tried = here, np.log(self._uniform()) < odds
        if tried.any():
            there = self._at(other, here.z)
            gain = self._log_density(there) - self._log_density(here)
            accepted = np.log(self._uniform()) < gain - odds
            self.state = there.where(tried & accepted, here)

    def _seen_anew(self, seen: Evaluated) -> _State:
        """Return the state at points, through transports that are drawn given those."""
        which, z = [], []
        for mixture, rng, points in zip(self._mixtures, self._generators, seen.points, strict=True):
            each, _, parts = mixture.invert(points)
            which.append((parts + rng.gumbel(size=parts.shape)).argmax(axis=0))
            z.append(each[which[-1], np.arange(self._count)])
        return self._state(np.array(which), np.array(z), seen)

    def _at(self, which: np.ndarray, z: np.ndarray) -> _State:
        rows = zip(self._mixtures, z, which, strict=True)
        found = self._target.slopes(np.array([mixture.push(*row) for mixture, *row in rows]))
        return self._state(which, z, Evaluated(*map(np.array, zip(*found, strict=True))))

    def _state(self, which: np.ndarray, z: np.ndarray, seen: Evaluated) -> _State:
        rows = zip(self._mixtures, seen.points, which, seen.gradients, strict=True)
        return _State(which, z, z + [mixture.pull(*row) for mixture, *row in rows], *seen)

    def _log_density(self, state: _State) -> np.ndarray:
        """Return that of each chain's transport and position on its normal side."""
        total = state.values.copy()
        for i, mixture in enumerate(self._mixtures):
            _, log_jacobians, parts = mixture.invert(state.points[i])
            terms = log_jacobians + parts - np.logaddexp.reduce(parts)
            total[i] += terms[state.which[i], np.arange(self._count)]
        return total
