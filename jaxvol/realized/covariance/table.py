"""`realized_covariance`, a matrix for each session, and how it depends on the step."""

from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_count, check_flag, check_positive
from jaxvol._util.hooks import Hook
from jaxvol.data.sessions import SECOND, Step, step_nanoseconds
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.covariance import on_grid, on_ticks
from jaxvol.realized.covariance.matrices import mean_correlation
from jaxvol.realized.covariance.panel import Name, Panel, Path, listed, matrix_frame
from jaxvol.realized.noise import KERNELS
from jaxvol.realized.sampling import SPARSE_STEP, Prices, step_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_plot_epps: Hook[["Axes | None", pd.Series], "Axes"] = Hook("plot_epps")

_OF_RETURNS: dict[str, Callable[..., np.ndarray]] = {
    "plain": on_grid.plain,
    "bipower": on_grid.bipower,
    "thresholded": on_grid.thresholded,
    "positive": on_grid.positive,
    "negative": on_grid.negative,
    "mixed": on_grid.mixed,
}
_OF_TICKS: dict[str, Callable[..., np.ndarray]] = {
    "hayashi_yoshida": on_ticks.hayashi_yoshida,
    "preaveraged": on_ticks.preaveraged,
    "two_scale": on_ticks.two_scale,
    "kernel": on_ticks.kernel,
}
METHODS: dict[str, Callable[..., np.ndarray]] = {
    **_OF_RETURNS,
    "subsampled": on_grid.subsampled,
    **_OF_TICKS,
}
_CHECKS: dict[str, Callable[[str, object], object]] = {
    "subsample": check_count,
    "truncation": check_positive,
    "theta": check_positive,
    "bandwidth": check_count,
    "kernel": lambda name, value: check_choice(name, value, KERNELS),
    "flat_top": check_flag,
    "finite_sample": check_flag,
    "slow": check_count,
    "fast": check_count,
}
_EPPS_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
# With this share of zero returns, bipower variation is about as much too low.
_STALE = 0.25


class _Options(TypedDict, total=False):
    subsample: int
    truncation: float
    theta: float
    bandwidth: int | None
    kernel: str
    flat_top: bool
    finite_sample: bool
    slow: int | None
    fast: int


def realized_covariance(
    panel: Mapping[Name, Prices],
    method: str = "plain",
    *,
    every: Step | None = None,
    **options: Unpack[_Options],
) -> pd.DataFrame:
    """Estimate the covariance of each session's log returns, without a model and not annualised.

    The index is (date, asset), with a column an asset, in the panel's order. Assets with different
    hours are measured on those in common. An asset's entries are NaN on a day that it lacks.

    Args:
        panel: A mapping from names to `Ticks`, as `read_panel` gives.
        method: On a grid: "plain", "subsampled", "bipower", "thresholded", or the semicovariances
            "positive", "negative" and "mixed". From every tick: "hayashi_yoshida", "preaveraged",
            "two_scale" or "kernel". docs/covariance.md gives the formulas.
        every: The grid's step. The default is "5min", or the longest bar if that is longer.
        options: `subsample` (5) for "subsampled"; `truncation` (3) for "thresholded"; `theta`
            (0.8) for "preaveraged"; `slow` and `fast` (1) for "two_scale"; and those of
            `realized_kernel` for "kernel".
    """
    check_choice("method", method, METHODS)
    given = _checked(method, options)
    if method in _OF_TICKS and every is not None:
        raise DataError(f"{method} uses every tick: leave out every.")
    assets = Panel.of(panel)
    step = _usual_step(assets) if every is None else step_nanoseconds(every)
    paths = [assets.paths(asset) for asset in range(len(assets.names))]
    if method in ("bipower", "thresholded"):
        _warn_if_stale(assets, paths, step)
    matrices = _daily(assets, paths, method, step, given)
    _warn_if_lacking(assets, matrices, method)
    return matrix_frame(matrices, assets.sessions.index, assets.names)


def _checked(method: str, options: _Options) -> dict[str, object]:
    if unknown := sorted(options.keys() - _CHECKS.keys()):
        raise TypeError(f"realized_covariance() got an unexpected keyword argument {unknown[0]!r}")
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in signature(METHODS[method]).parameters:
            owner = next(m for m, f in METHODS.items() if name in signature(f).parameters)
            raise DataError(f"{name} belongs to method={owner!r}, not {method!r}: leave it out.")
        _CHECKS[name](name, value)
    if (slow := options.get("slow")) is not None:
        check_count("slow", slow, (options.get("fast") or 1) + 1)
    return given


def _usual_step(panel: Panel) -> int:
    bars = (np.diff(t.time).min() for t in panel.ticks if t.kind == "bars" and len(t) > 1)
    return int(max([SPARSE_STEP, *bars]))


def _warn_if_stale(panel: Panel, paths: Sequence[Mapping[int, Path]], step: int) -> None:
    lengths, stale = panel.sessions.close - panel.sessions.open, []
    for name, own in zip(panel.names, paths, strict=True):
        returns = [on_grid.grid_returns([path], lengths[span], step) for span, path in own.items()]
        if returns and np.mean(np.concatenate(returns) == 0) > _STALE:
            stale.append(name)
    if stale:
        warn(
            f"Over {_STALE:.0%} of the returns of {listed(stale)} are zero, which makes bipower "
            "variation and its threshold too low: lengthen every=.",
            DataWarning,
        )


def _warn_if_lacking(panel: Panel, matrices: np.ndarray, method: str) -> None:
    """Name the thinnest asset of the first day on which prices gave no estimate."""
    counts = np.zeros(matrices.shape[:2], int)
    for asset, ticks in enumerate(panel.ticks):
        np.add.at(
            counts[:, asset], panel.sessions.day[panel.spans_of(asset)], np.diff(ticks.offsets)
        )
    traded = counts > 0
    lacking = (np.isnan(matrices) & traded[:, None] & traded[:, :, None]).any(axis=(1, 2))
    if lacking.any():
        day = lacking.argmax()
        thinnest = np.where(traded[day], counts[day], np.inf).argmin()
        warn(
            f"{lacking.sum()} of {len(lacking)} sessions have too few prices for {method}, so some "
            f"entries are NaN. The first is {panel.sessions.dates[day]}, when "
            f"{panel.names[thinnest]!r} has {counts[day, thinnest]}.",
            DataWarning,
        )


def _daily(
    panel: Panel,
    paths: Sequence[Mapping[int, Path]],
    method: str,
    step: int,
    options: Mapping[str, object],
) -> np.ndarray:
    """Add up the spans of each session."""
    sessions, count = panel.sessions, len(panel.names)
    total = np.zeros((len(sessions.dates), count, count))
    for span, length in enumerate((sessions.close - sessions.open).tolist()):
        present = [asset for asset in range(count) if span in paths[asset]]
        matrix = np.full((count, count), np.nan)
        if here := [paths[asset][span] for asset in present]:
            if method in _OF_TICKS:
                found = METHODS[method](here, **options)
            elif method in _OF_RETURNS:
                found = METHODS[method](on_grid.grid_returns(here, length, step), **options)
            else:
                found = METHODS[method](here, length, step, **options)
            matrix[np.ix_(present, present)] = found
        total[sessions.day[span]] += matrix
    return total


def epps(panel: Mapping[Name, Prices], every: Sequence[Step] | None = None) -> pd.Series:
    """Return the mean correlation of all pairs at each step, indexed by the step in seconds.

    It falls at short steps, because prices are stale, noisy and late. The default steps run up to
    an hour. Those of five minutes and more are averaged over five shifted grids.
    """
    assets = Panel.of(panel, least=2)
    if every is None:
        gaps = assets.usual_gaps()
        least = gaps.min() if all(t.kind == "bars" for t in assets.ticks) else np.median(gaps) / 2
        every = [f"{s}s" for s in _EPPS_SECONDS if s >= min(least, _EPPS_SECONDS[-1])]
    paths, means = [assets.paths(asset) for asset in range(len(assets.names))], {}
    for step in step_list(every):
        # Short steps have so many returns that shifted grids add nothing.
        daily = _daily(assets, paths, "plain" if step < SPARSE_STEP else "subsampled", step, {})
        # A pair's variances come from the days that both assets have.
        variances = np.where(np.isnan(daily), 0.0, np.einsum("daa->da", daily)[:, :, None]).sum(0)
        scales = np.sqrt(variances * variances.T)
        pooled = np.nansum(daily, axis=0) / np.where(scales > 0, scales, np.nan)
        means[step / SECOND] = mean_correlation(pooled)
    return pd.Series(means, name="correlation").rename_axis("seconds").sort_index()


def epps_plot(
    panel: Mapping[Name, Prices], every: Sequence[Step] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw `epps`, and return the matplotlib axes."""
    curve = epps(panel, every)
    return _plot_epps(ax, curve)
