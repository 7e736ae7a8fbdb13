"""Default NUTS on real data: its diagnostics, and its speed against numpyro's defaults.

Both sample the same log density in the same unconstrained coordinates. numpyro runs one chain of
500 warm-up steps and 500 draws, with its default start, diagonal metric and target. Times are
seconds for each 1,000 effective draws of the worst parameter, warm-up included and compiling
left out. Our four chains share the cores, and numpyro's one has the machine to itself.
"""

import sys
import time
import warnings

import arviz
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxvol as jv
from jaxvol._util.compat import enable_x64
from jaxvol.inference.objective import log_density
from jaxvol.inference.task import Task
from scripts import real_data
from scripts.benchmarks.timing import Row

MODELS = {
    "ACD": jv.ACD(),
    "LogACD iv": jv.LogACD(garch=True, diurnal=True),
    "SPD": jv.SPD(),
    "SPD with trades": jv.SPD(trades=True),
    "CPD": jv.CPD(),
    "SkellamGAS": jv.SkellamGAS(),
}


def numpyro_defaults(model, data):
    """Return the seconds that sampling took, and the draws by name."""
    task = Task.of(model, data, priors={})
    with enable_x64():
        problem = jax.device_put(task.problem(task.layout(), np.float64))
        kernel = NUTS(potential_fn=lambda u: -log_density(task.spec, problem, u))
        mcmc = MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)

        @jax.jit
        def chain(start):
            mcmc.run(jax.random.key(0), init_params=start)
            return mcmc.get_samples()

        start = task.start + np.random.default_rng(0).uniform(-0.5, 0.5, len(task.start))
        compiled = chain.lower(start).compile()
        begin = time.perf_counter()
        positions = np.asarray(compiled(start))
    return time.perf_counter() - begin, task.to_params(positions)


def compare(name, model, data):
    begin = time.perf_counter()
    model.sample(data, warmup=0, draws=10)
    compiled = time.perf_counter()
    posterior = model.sample(data)
    ours, table = time.perf_counter() - compiled, posterior.to_frame()
    theirs, draws = numpyro_defaults(model, data)
    ess = np.array([float(arviz.ess((d[None] - d.mean()) / d.std())) for d in draws.values()])
    error = table["sd"] * np.sqrt(1 / table["ess_bulk"] + 1 / ess)
    gap = (np.abs(table["mean"] - [d.mean() for d in draws.values()]) / error).max()
    least = table["ess_bulk"].min()
    print(
        f"{name}: {posterior.nobs:,} observations, R-hat {table['r_hat'].max():.3f}, ESS "
        f"{least:.0f}, {posterior.divergences} divergences, {least / ours:.0f} against "
        f"{ess.min() / theirs:.1f} a second, means at most {gap:.1f} Monte Carlo errors apart",
        file=sys.stderr,
    )
    cold, warm = (1000 * seconds / least for seconds in (ours + compiled - begin, ours))
    peer = 1000 * theirs / ess.min()
    return Row(f"{name} NUTS, 1,000 effective draws", cold, warm, "numpyro", peer, 3)


def run() -> list[Row]:
    warnings.simplefilter("ignore")
    ticks = real_data.ticks("IBM 1999")
    one_day = jv.price_changes(ticks.select(end=str(ticks.sessions.dates[0])))
    durations = jv.price_durations(ticks)
    return [
        compare(name, model, one_day if name == "SkellamGAS" else durations)
        for name, model in MODELS.items()
    ]
