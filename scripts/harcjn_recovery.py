"""Fit HAR-CJN to data simulated with Tables 3-6 of Andersen, Bollerslev and Huang (2011).

python scripts/harcjn_recovery.py [--days 3800] [--samples 40]
"""

import argparse

import pandas as pd

import jaxvol as jv

# Each parameter's published estimate for the S&P 500 and for Treasury bonds.
COMMON = {
    "continuous_const": (-0.097, -0.249),
    "continuous_c_1": (0.331, 0.109),
    "continuous_c_5": (0.369, 0.327),
    "continuous_c_22": (0.252, 0.444),
    "continuous_j_1": (-0.087, -0.278),
    "continuous_j_5": (-0.081, 0.281),
    "continuous_j_22": (-0.175, -1.460),
    "continuous_omega": (0.049, 0.015),
    "continuous_alpha1": (0.111, 0.129),
    "continuous_alpha2": (-0.024, -0.090),
    "continuous_beta": (0.720, 0.921),
    "continuous_nu": (7.696, 7.370),
    "size_const": (-1.299, -1.535),
    "size_c_1": (0.172, -0.085),
    "size_c_5": (0.440, 0.338),
    "size_c_22": (0.343, 0.474),
    "size_omega": (0.068, 0.013),
    "size_alpha1": (0.039, 0.035),
    "size_beta": (0.866, 0.950),
    "size_nu": (3.265, 6.430),
}
PLAIN = COMMON | {
    "hazard_omega": (0.227, 0.212),
    "hazard_alpha": (0.038, 0.088),
    "hazard_beta": (0.942, 0.858),
    "overnight_mu": (0.015, 0.006),
    "overnight_omega": (-0.001, 0.002),
    "overnight_alpha1": (0.044, 0.046),
    "overnight_beta": (0.806, 0.854),
    "overnight_c": (0.045, 0.019),
    "overnight_nu": (4.944, 7.847),
}
AUGMENTED = COMMON | {
    "hazard_alpha": (0.056, 0.088),
    "hazard_beta": (0.900, 0.859),
    "hazard_const": (0.654, -0.282),
    "hazard_monday": (0.320, 0.412),
    "hazard_tuesday": (1.117, 0.387),
    "hazard_wednesday": (2.979, 0.681),
    "hazard_thursday": (1.144, 0.325),
    "hazard_jobs": (0.629, 0.199),
    "hazard_cpi": (0.757, 0.396),
    "overnight_mu": (0.015, 0.006),
    "overnight_omega": (-0.001, 0.002),
    "overnight_alpha1": (0.041, 0.045),
    "overnight_beta": (0.817, 0.852),
    "overnight_c_up": (0.040, 0.014),
    "overnight_c_down": (0.045, 0.023),
    "overnight_j_up": (-0.031, 0.0),
    "overnight_j_down": (0.023, 0.005),
    "overnight_nu": (5.004, 7.906),
}
# Stand-ins for the release calendars: the first Friday and the third Wednesday of each month.
CALENDARS = {
    name: pd.date_range("2000-01-01", "2100-01-01", freq=rule)
    for name, rule in (("jobs", "WOM-1FRI"), ("cpi", "WOM-3WED"))
}


def published(table, market):
    """Return the parameters for "SP" or "US"."""
    return {name: values[("SP", "US").index(market)] for name, values in table.items()}


def recover(model, truth, days, samples):
    """Return each parameter's median estimate, spread and coverage, and the fits' statuses."""
    data = {seed: model.simulate(truth, days, seed=seed) for seed in range(samples)}
    fits = [fit for fit in model.fit_many(data).values() if fit.status != "failed"]
    estimates = pd.DataFrame([fit.params for fit in fits])
    errors = pd.DataFrame([fit.std_errors for fit in fits], estimates.index)
    truth = pd.Series(truth)[estimates.columns]
    table = {
        "truth": truth,
        "median": estimates.median(),
        "spread": (estimates.quantile(0.75) - estimates.quantile(0.25)) / 1.349,
        "covered": ((estimates - truth).abs() < 1.96 * errors).mean(),
    }
    return pd.DataFrame(table), pd.Series([fit.status for fit in fits]).value_counts().to_dict()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=3800)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--regularise", action="store_true", help="use the default weak priors")
    options = parser.parse_args()
    hazard = jv.ACH(weekdays=True, announcements=CALENDARS)
    systems = {
        "ACH(1, 1), restricted overnight": (PLAIN, {}),
        "augmented ACH, unrestricted overnight": (
            AUGMENTED,
            {"hazard": hazard, "overnight": "unrestricted"},
        ),
    }
    for name, (parameters, parts) in systems.items():
        model = jv.HARCJN(units="percent", regularise=options.regularise, **parts)
        for market in ("SP", "US"):
            truth = published(parameters, market)
            table, statuses = recover(model, truth, options.days, options.samples)
            print(f"\n{market}, {name}: {statuses}\n{table.round(3).to_string()}")
            bias = ((table["median"] - table["truth"]) / table["spread"]).abs()
            print(
                f"95% intervals hold the truth {table['covered'].mean():.1%} of the time; the "
                f"median is at most {bias.max():.2f} spreads from it ({bias.idxmax()})."
            )


if __name__ == "__main__":
    main()
