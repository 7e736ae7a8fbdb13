"""The population that assets' parameters come from, by empirical Bayes on Laplace approximations.

    z[asset, k] ~ N(mean[k], spread[k]^2)

`z` is a parameter in unconstrained coordinates: a rate's log, a share's logit. Each fit gives a
quadratic log-likelihood of its own `z`, once its prior is taken out. The `z` and the means are then
integrated out exactly, and the spreads' logs get a normal approximation. A mean's prior is normal
and a spread's half normal. Each has half the variance of the parameter's default prior, so that
without data they give that back.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.errors import DataError
from jaxvol.inference.devices import Placement
from jaxvol.inference.objective import Problem, Spec, prior_curve
from jaxvol.inference.parameters import Lent, Parameter, constrain
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.result import M
from jaxvol.inference.task import Task
from jaxvol.kernels.programs import Program

# Fewer assets say nothing of a spread.
FEWEST_ASSETS = 3
# Scoring ends once no log spread moves by this much. No step is longer than 1.
_SETTLED, _MOST_STEPS = 1e-3, 100
# A spread's log is taken as no less certain than this. Near zero its posterior is far from normal.
_VAGUEST = 1.0
# Assets see the same days, so this share of the variance of their errors is common to all.
_SHARED_ERROR = 0.3
# Modes of rates and deviations all err one way, by about a standard error in a sample of this many
# days. On a few, the level and the time-of-day curve take up what the slow factor did.
_BIASED_DAYS = 5.0
# A table's errors come from this many draws, and its moments from this many nodes.
_DRAWS, _NODES = 1000, 40


class _Member(NamedTuple):
    """One fit's log-likelihood of its pooled parameters: `pull @ z - z @ information @ z / 2`.

    Attributes:
        defaults: Each parameter, with the mode and the deviation of its default prior.
        days: The number of sessions.
    """

    defaults: list[tuple[Parameter, float, float]]
    days: int
    pull: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "_Member":
        if not fit.model._pooled:
            raise DataError(f"{type(fit.model).__name__} has no population, only TickSV.")
        task, mode, covariance = fit._laplace(fit.fixed)
        own = [k for k in np.flatnonzero(task.free) if task.names[k] in fit.model._pooled]
        parameters = [task.parameters[k] for k in own]
        origin = np.array(list(map(_origin, parameters)))
        centre, width = (each[own] for each in _default_priors(task))
        slope, bends = (each[own] for each in _prior_at(task, mode))

        unit = np.outer(width, width)
        precision = np.linalg.pinv(covariance[np.ix_(own, own)] / unit, hermitian=True)
        # Where only the prior holds a parameter, the likelihood may bend the wrong way.
        values, axes = np.linalg.eigh(precision + np.diag(bends) * unit)
        information = axes * np.abs(values) @ axes.T / unit
        defaults = list(zip(parameters, centre + origin, width, strict=True))
        days = len(fit.model._sessions(fit.data).dates)
        return cls(defaults, days, information @ (mode[own] + origin) - slope, information)


class Population(NamedTuple):
    """The population of some parameters, in unconstrained coordinates.

    Attributes:
        mean, spread: Those of the parameters over assets.
        mean_error, log_spread_error: Their standard errors.
    """

    parameters: list[Parameter]
    mean: np.ndarray
    spread: np.ndarray
    mean_error: np.ndarray
    log_spread_error: np.ndarray

    @classmethod
    def of(cls, results: Iterable[object]) -> "Population":
        """Learn it from those results that are fits and converged. None of them is held on to."""
        members = [_Member.of(x) for x in results if isinstance(x, Fit) and x.converged]
        if len(members) < FEWEST_ASSETS:
            raise DataError(
                f"A population needs {FEWEST_ASSETS} or more fits that converged, and there are "
                f"{len(members)}. Give more assets or more days; posteriors do not count."
            )
        found = {p.name: rest for each in members for p, *rest in each.defaults}
        parameters = list({p.name: p for each in members for p, *_ in each.defaults}.values())
        centre, width = np.array(list(found.values())).T
        pull = np.zeros((len(members), len(found)))
        information = np.zeros((*pull.shape, len(found)))
        for row, member in enumerate(members):
            at = [list(found).index(p.name) for p, *_ in member.defaults]
            pull[row, at], information[row][np.ix_(at, at)] = member.pull, member.information
        days = np.mean([each.days for each in members])
        is_linear = np.array([p.support == "real" for p in parameters])
        shared = _SHARED_ERROR + np.where(is_linear, 0.0, (_BIASED_DAYS / days) ** 2)
        return cls(parameters, *_learnt(pull, information, centre, width, shared))

    def lent(self) -> dict[str, Lent]:
        """Return each parameter's prior for one more asset, with the doubt about the population."""
        variance = self.spread**2 * np.exp(self.log_spread_error**2) + self.mean_error**2
        rows = zip(self.parameters, self.mean.tolist(), np.sqrt(variance).tolist(), strict=True)
        return {p.name: (mean, deviation) for p, mean, deviation in rows}

    def to_frame(self) -> pd.DataFrame:
        """Return each parameter's mean and deviation over assets in its own units, with errors."""
        nodes, masses = np.polynomial.hermite_e.hermegauss(_NODES)
        noise = np.random.default_rng(0).standard_normal((2, _DRAWS, 1))
        noise[:, 0], masses, rows = 0.0, masses / masses.sum(), {}
        for k, p in enumerate(self.parameters):
            spread = self.spread[k] * np.exp(self.log_spread_error[k] * noise[1])
            z = self.mean[k] + self.mean_error[k] * noise[0] + spread * nodes
            values = p.shift + p.scale * constrain(p.support, z - _origin(p))
            means = values @ masses
            spreads = np.sqrt((values - means[:, None]) ** 2 @ masses)
            rows[p.name] = means[0], _deviation(means), spreads[0], _deviation(spreads)
        columns = ["mean", "mean_error", "spread", "spread_error"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")


def lent_to(model: M, results: Sequence[object]) -> M:
    """Return a model with the priors that some fits of the same kind of model give."""
    models = [x.model for x in results if isinstance(x, Fit) and x.converged]
    if others := {type(each).__name__ for each in models} - {type(model).__name__}:
        raise DataError(f"Fits of {others.pop()} can lend no prior to {type(model).__name__}.")
    return model._with_population(Population.of(results).lent(), models)


def _deviation(draws: np.ndarray) -> float:
    """Return the deviation of a normal distribution whose 90% interval is as long as theirs."""
    return float(np.diff(np.quantile(draws, [0.05, 0.95]))[0] / (2 * 1.645))


def _origin(parameter: Parameter) -> float:
    """Return what makes a coordinate compare between assets, whose own data may set its shift."""
    return parameter.shift / parameter.scale if parameter.support == "real" else 0.0


@cache
def _program(spec: Spec) -> Program[Problem, np.ndarray, tuple[Array, Array, Array]]:
    return Program(partial(prior_curve, spec), f"the priors of {spec}")


def _prior_at(task: Task, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes of a task's log priors, and their second derivatives."""
    with (placement := Placement.choose(dtype="float64")).active():
        _, slope, bends = _program(task.spec)(task.without_data(placement.dtype), u)
    return np.asarray(slope), np.asarray(bends)


def _default_priors(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes of the default priors, and their deviations there."""
    plain = replace(task, parameters=[p._replace(lent=None) for p in task.parameters], fixed={})
    mode = task.start
    for _ in range(_MOST_STEPS):
        slope, bends = _prior_at(plain, mode)
        if np.abs(slope).max() < _SETTLED:
            break
        mode = mode + np.clip(slope / -bends, -1.0, 1.0)
    return mode, (-bends) ** -0.5


def _learnt(
    pulls: np.ndarray, own: np.ndarray, centre: np.ndarray, width: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the last four fields of `Population`, by Fisher's scoring of the log spreads.

    Args:
        pulls, own: Each member's pull and information.
        centre, width: The default priors.
        shared: The variance of the error that all members share, over that of one's whole error.
    """
    identity, spread, width = np.eye(len(centre)), width / 2, width / np.sqrt(2)
    for _ in range(_MOST_STEPS):
        # With an asset's own z integrated out, these are its pull and information on the means.
        damping = np.linalg.inv(identity + own * spread**2)
        pull, information = (damping @ pulls[..., None])[..., 0], damping @ own
        doubt = np.linalg.inv(information.sum(axis=0) + np.diag(width**-2))
        residual = pull - information @ doubt @ (pull.sum(axis=0) + centre / width**2)
        net = information - information @ doubt @ information
        score = spread**2 * (residual**2 - net.diagonal(axis1=1, axis2=2)).sum(axis=0)
        score += 1 - (spread / width) ** 2
        fisher = 2 * np.outer(spread**2, spread**2) * (net**2).sum(axis=0)
        fisher += np.diag(2 * (spread / width) ** 2 + _VAGUEST**-2)
        step = np.linalg.solve(fisher, score)
        if (longest := np.abs(step).max()) < _SETTLED:
            break
        spread = spread * np.exp(step / max(longest, 1.0) / 2)

    # An error that all share leaves the spreads alone, and no number of assets averages it out.
    common = np.linalg.pinv(own.mean(axis=0) / np.sqrt(np.outer(shared, shared)), hermitian=True)
    damping = np.linalg.inv(identity + information.sum(axis=0) @ common)
    doubt = np.linalg.inv(damping @ information.sum(axis=0) + np.diag(width**-2))
    mean = doubt @ (damping @ pull.sum(axis=0) + centre / width**2)
    return mean, spread, np.sqrt(doubt.diagonal()), np.sqrt(np.linalg.inv(fisher).diagonal())
