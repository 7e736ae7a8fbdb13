"""How well chains have mixed, by the rank-normalised measures of Vehtari et al. (2021).

These are ArviZ's measures. numpyro supplies their parts, so that sampling does not need ArviZ.
"""

import numpy as np

_TAILS = (0.05, 0.95)


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Return the bulk ESS, the tail ESS and R-hat of one parameter's draws, `(chains, draws)`."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))

    def effective(values: np.ndarray) -> float:
        # Draws that alternate can seem worth more than any number, or less than none.
        share = max(values.size / effective_sample_size(values), 1 / np.log10(values.size))
        return float(values.size / share)

    with np.errstate(invalid="ignore", divide="ignore"):
        tails = [effective((split <= end).astype(float)) for end in np.quantile(split, _TAILS)]
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
        return {
            "ess_bulk": effective(bulk),
            "ess_tail": float(np.min(tails)),
            "r_hat": float(r_hat),
        }


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Return Blom's scores of the values' ranks. Equal values share their mean rank."""
    from scipy.special import ndtri

    ordered = np.sort(values, axis=None)
    rank = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right") + 1) / 2
    return ndtri((rank - 3 / 8) / (values.size + 1 / 4))
