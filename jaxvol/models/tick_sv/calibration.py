"""What TickSV learns from a sample before its parameters, and carries over to new ticks."""

from dataclasses import dataclass

from jaxvol._util.saving import saveable

SQUARES, RANGE, TICKS, CHANGES, VOLUME = PROXIES = (
    "squares",
    "range",
    "ticks",
    "price changes",
    "volume",
)
# These count trading. The other proxies measure price moves, and so the variance itself.
ACTIVITY = (TICKS, CHANGES, VOLUME)
# The column that a proxy cannot do without.
NEEDED_COLUMN = {RANGE: "high", VOLUME: "size"}
# The kind of ticks, and the seconds in a session and in a bin. Calibrations compare within one.
Market = tuple[str, float, int]


@saveable
@dataclass(frozen=True)
class Sampling:
    """How one asset's ticks become bins.

    Attributes:
        bar: The nanoseconds that a bar lasts, or 0 for trades and quotes.
        bin: The seconds over which the variance is constant: a minute, or a longer bar.
        steps: The seconds in a pre-averaging window, for the returns and for the squares proxy.
        noises: For each of those, a rough `Noise.proportional` and rest to run the noise filter at.
        repeats: The ticks for which a price may stand before the feed counts as frozen.
        run_variance: The variance of a run of moves, over what their roughness suggests.
        step_bias: The relative variance of the bias that lasting noise may have left at this step.
        contrast: The share of a difference between adjoining bins' variances that the returns show.
    """

    bar: int
    bin: int
    steps: tuple[int, int]
    noises: tuple[tuple[float, float], tuple[float, float]]
    repeats: int
    run_variance: float
    step_bias: float = 0.0
    contrast: float = 1.0


@saveable
@dataclass(frozen=True)
class Drift:
    """A random walk: its first mean and variance, and those of a bin's and a night's step.

    The defaults are for a walk of which nothing is known yet.
    """

    start: float = 0.0
    start_variance: float = 1.0
    per_bin: float = 1e-5
    per_night: float = 1e-3


@saveable
@dataclass(frozen=True)
class Noise:
    """The variance of one tick's noise: `proportional` times the variance per second, plus a rest.

    Attributes:
        leak: The usual share of it that shows in the returns as variance per second.
        rest: Its start is a variance. Its other fields are in units of variance over `leak`.
    """

    leak: float
    proportional: float = 0.0
    rest: Drift = Drift()


@saveable
@dataclass(frozen=True)
class Proxy:
    """A reading with `variance = exp(bias) (reading / typical)^(1 / loading)`.

    Attributes:
        exposure: How much a usual reading has seen.
        scatter: The relative variance of the returns' estimate about this one, at unit precision.
        passing: The variance of the part of the bias that changes too fast to be followed.
        precision: What a usual reading adds to a bin's precision.
    """

    name: str
    loading: float
    typical: float
    exposure: float
    bias: Drift
    scatter: float
    passing: float
    precision: float


@saveable
@dataclass(frozen=True)
class EventJump:
    """The price jump at one kind of announcement.

    Attributes:
        events: The number of them in the sample.
        square: A jump's mean square, in seconds of the recent days' variance.
    """

    kind: str
    events: int
    chance: float
    square: float


@saveable
@dataclass(frozen=True)
class Spread:
    """A covariate over the sample."""

    name: str
    mean: float
    sd: float
    lowest: float
    highest: float

    @property
    def limits(self) -> tuple[float, float]:
        """The effect is exponential, so it goes no further beyond the range than that is wide."""
        return 2 * self.lowest - self.highest, 2 * self.highest - self.lowest


@saveable
@dataclass(frozen=True)
class Calibration:
    """All that turns one asset's ticks into a table.

    Attributes:
        source: The kind of ticks, the symbol and the seconds in a session. Others need their own.
        bins: The number of bins with an observation that it was learnt from.
        level: Their mean log variance per second.
        level_error: How far that may lie from the long run's. Fits saved without it had 0.02.
        moving: The share of the returns that are not zero.
        own_share: The share of the returns' precision that the proxies do not already hold.
        curve, pattern: The log variance in each bin of the day: a spline, and what that misses.
        weekdays: The log variance of each day of the week, from Monday.
        quiet: The variance of a bin without a tick, over that of the bins around it.
        jump_rate, jump_square: The squared jumps per second, and the mean square of one.
        excess, small_jumps: The share of the large moves that chance does not explain, and their
            share of the variance.
    """

    source: tuple[str, str | None, float]
    sampling: Sampling
    noise: Noise
    level: float
    bins: int = 0
    moving: float = 1.0
    proxies: tuple[Proxy, ...] = ()
    own_share: float = 1.0
    curve: tuple[float, ...] = (0.0,)
    pattern: tuple[float, ...] = (0.0,)
    weekdays: tuple[float, ...] = (0.0,) * 7
    quiet: float = 1.0
    jump_rate: float = 0.0
    jump_square: float = 0.0
    excess: float = 0.0
    small_jumps: float = 0.0
    events: tuple[EventJump, ...] = ()
    covariates: tuple[Spread, ...] = ()
    level_error: float = 0.02

    @property
    def contrast(self) -> float:
        """The share of a burst that the table shows.

        Proxies are sharp. But their errors are learnt from how they change, so those take in the
        bursts, and `burst_sd` is only what is left.
        """
        return 1.0 if self.proxies else self.sampling.contrast

    @property
    def market(self) -> Market:
        return self.source[0], self.source[2], self.sampling.bin

    @property
    def columns(self) -> set[str]:
        """The columns that its proxies read."""
        return {NEEDED_COLUMN[each.name] for each in self.proxies if each.name in NEEDED_COLUMN}


@saveable
@dataclass(frozen=True)
class Usual:
    """The mean of some assets' calibrations, which one more asset's is shrunk towards.

    Attributes:
        proxies: The name of each that any uses, its median loading and its mean precision.
    """

    market: Market
    curve: tuple[float, ...] = (0.0,)
    pattern: tuple[float, ...] = (0.0,)
    weekdays: tuple[float, ...] = (0.0,) * 7
    proxies: tuple[tuple[str, float, float], ...] = ()
    own_share: float = 1.0
