"""The options of `Model.sample`, and the defaults that depend on the model and the device."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvol._util.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_probability,
    settle,
)
from jaxvol.errors import DataError
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.devices import Placement

TARGET_ACCEPT = 0.85
# HMC begins with a transport that is already learnt, so it has less to adapt.
_WARMUP = {"nuts": 300, "hmc": 80, "importance": 0}
# Chains, and draws in each. An accelerator wants width, but shorter chains would inflate R-hat.
_SHAPE, _WIDE_SHAPE = (4, 500), (16, 250)


class Plan(NamedTuple):
    """`Settings` with nothing left open."""

    method: str
    sampler: str
    seed: int
    chains: int
    draws: int
    warmup: int
    target_accept: float
    progress: bool


@dataclass(frozen=True)
class Settings:
    """The options as the user gave them. None leaves one to `plan`."""

    method: str | None
    sampler: str | None
    seed: int
    chains: int | None
    draws: int | None
    warmup: int | None
    target_accept: float
    progress: bool

    def __post_init__(self) -> None:
        settle(self, seed=check_count("seed", self.seed, 0))
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0)):
            if (count := getattr(self, name)) is not None:
                settle(self, **{name: check_count(name, count, least)})
        check_probability("target_accept", self.target_accept)
        check_flag("progress", self.progress)
        if self.method is not None:
            check_choice("method", self.method, tuple(_WARMUP))
        if self.sampler is not None:
            check_choice("sampler", self.sampler, ("blackjax", "numpyro"))
            if self.method not in (None, "nuts"):
                raise DataError(f"sampler is for NUTS: leave it out with method={self.method!r}.")
        if self.method == "importance" and (self.warmup or self.target_accept != TARGET_ACCEPT):
            raise DataError("Importance sampling has no warmup or target_accept: leave them out.")

    def plan(self, model: Likelihood, placement: Placement) -> Plan:
        """Fill in what was left open."""
        # NUTS compiles a large step anew, and on an accelerator its chains wait for each other.
        suits_hmc = model._chunk_lanes is not None or not placement.on_cpu
        method = self.method or ("hmc" if suits_hmc and self.sampler is None else "nuts")
        is_wide = method == "hmc" and not placement.on_cpu and not (self.chains or self.draws)
        chains, draws = _WIDE_SHAPE if is_wide else _SHAPE
        return Plan(
            method,
            self.sampler or "blackjax",
            self.seed,
            self.chains or chains,
            self.draws or draws,
            _WARMUP[method] if self.warmup is None else self.warmup,
            self.target_accept,
            self.progress,
        )
