"""How a TickSV result comes by its bands: from kept answers, new ones, or simulated paths."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd
from jax import Array

from jaxvol._util import threads
from jaxvol._util.arguments import check_flag, check_probability, check_seed
from jaxvol._util.caching import Memory, Shelf
from jaxvol.data.sessions import Grid, step_nanoseconds
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler
from jaxvol.inference.devices import Placement
from jaxvol.inference.parameters import HostParams
from jaxvol.inference.results.bands import host_generator, variance_bands
from jaxvol.inference.results.result import Result
from jaxvol.models.tick_sv.base import TickSVBase
from jaxvol.models.tick_sv.measuring.jumps import Jumps
from jaxvol.models.tick_sv.outputs import passes
from jaxvol.models.tick_sv.outputs.answers import Answer, Case, Days, Inquiry, Question, answers
from jaxvol.models.tick_sv.states import chains
from jaxvol.models.tick_sv.states.chains import Chain

# Each draw of the parameters costs a pass over the blocks, and they matter less the more blocks
# there are. So draws times blocks is about this, within these limits on the draws.
_DRAWN_BLOCKS, _FEWEST_DRAWS, MOST_DRAWS = 60_000, 1, 24
# Assets are answered together until they have this many blocks, which take about 300 MB.
_BLOCKS_TOGETHER = 750_000
# The interval that is wanted most often. It is worked out along with the sessions' totals.
USUAL_SECONDS = 300

_answers: "Memory[Asking, Answer]" = Memory()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Asking(Result[TickSVBase, Ticks]):
    """The part of `TickSVResult` that users do not see."""

    def _few_draws(self, count: int, seed: int) -> tuple[HostParams | None, list[HostParams]]:
        """Return the estimates, unless the mean is over the draws, and draws of the parameters."""
        raise NotImplementedError

    def _question(self, verb: str, options: Mapping[str, object]) -> Question:
        """Return what a method needs, given its arguments by name."""

        def length(name: str, default: str | None) -> pd.Timedelta | None:
            given = options.get(name, default)
            return None if given is None else pd.Timedelta(step_nanoseconds(given))

        seed, every = check_seed(options.get("seed", 0)), length("every", "5min")
        if verb == "forecast":
            return Question("future", every, seed, length("horizon", None))
        if verb == "rolling_forecast":
            return Question("rolling", every, seed)
        if verb == "spot_volatility":
            smoothed = check_flag("smoothed", options.get("smoothed", True))
            return Question("hindsight" if smoothed else "as known", every, seed)
        # Any pass with hindsight gives the sessions' totals.
        for known in _answers.of(self).results:
            if isinstance(known, Question) and (known.view, known.seed) == ("hindsight", seed):
                return known
        return Question("hindsight", usual_interval(self.model._habits.block), seed)

    @classmethod
    def _work_ahead(cls, results: Sequence[Self], verb: str, options: Mapping[str, object]) -> None:
        if verb == "jumps":
            return
        for wave in _waves(results):
            placement, asked = wave[0]._placement, []
            for result in wave:
                shelf, question = _answers.of(result), result._question(verb, options)
                if question not in shelf.results:
                    asked.append((result, shelf, question))
            cases = placement.each(_case_if_possible, asked, threads.free_cores())
            ready = [(each, case) for each, case in zip(asked, cases, strict=True) if case]
            found = answers([case for _, case in ready], placement)
            for ((_, shelf, question), _), answer in zip(ready, found, strict=True):
                shelf.keep(question, answer)

    def _draws_for(
        self, seed: int, *, is_as_known: bool
    ) -> tuple[HostParams | None, list[HostParams]]:
        """Return `_few_draws` as measured. What was known at a time must ignore later ticks."""
        if self.status == "failed":
            raise DataError(f"A failed fit gives no volatility. {self.message}")
        blocks = (self.model._habits.learnt_from if is_as_known else 0) or self.nobs
        count = int(np.clip(_DRAWN_BLOCKS // blocks, _FEWEST_DRAWS, MOST_DRAWS))
        # A live feed repeats them until it has the most.
        while is_as_known and MOST_DRAWS % count:
            count += 1
        centre, draws = self._few_draws(count, seed)
        measured = self.model._as_measured
        return None if centre is None else measured(centre), list(map(measured, draws))

    def _case(self, question: Question) -> Case:
        draws = self._draws_for(question.seed, is_as_known=question.view == "as known")
        with self._placement.active():
            inquiry = Inquiry.of(self.model, self.data, question)
        return Case(inquiry, *draws)

    def _answer(self, question: Question) -> Answer:
        shelf = _answers.of(self)
        if question in (known := shelf.results):
            return known[question]
        return shelf.keep(question, answers([self._case(question)], self._placement)[0])

    def _days(self, seed: int) -> Days:
        days = self._answer(self._question("integrated_variance", {"seed": seed})).days
        assert days is not None
        return days

    def _jumps(self) -> Jumps:
        """Return those of a kept answer, which outlasts the table."""
        for answer in _answers.of(self).results.values():
            if answer.days is not None:
                return answer.days.jumps
        with self._placement.active():
            return self.model._table(self.data).jumps

    def _band(self, question: Question, level: float, draws: int | None) -> np.ndarray:
        """Return the rows mean, lower and upper of the variance in each interval."""
        check_probability("level", level)
        answer = self._answer(question)
        if draws is None:
            band = answer.variance.band(level)
        else:
            band = self._drawn(question, level, draws) * (answer.days.factor if answer.days else 1)
        band[1] *= 1 - answer.suspect
        return band

    def _drawn(
        self, question: Question, level: float, draws: int, *, by_day: bool = False
    ) -> np.ndarray:
        """Return such rows from simulated paths. With `by_day`, a session's intervals are one."""
        plan, placement = self._checked_plan(level, draws, question.seed), self._placement

        def build(part: Grid) -> PathSampler:
            request, day = inquiry.request(part), inquiry.sessions.day[part.span]
            ends = np.diff(day, append=-1) != 0

            @lru_cache(maxsize=1)
            def chain_at(items: tuple[tuple[str, float], ...]) -> Chain[np.ndarray]:
                chain = passes.chain_at(request, self.model._as_measured(dict(items)), placement)
                if by_day:
                    chain.last[chain.last] = ends
                return chain

            def sample(params: HostParams, key: Array, paths: int) -> np.ndarray:
                return chains.draw(chain_at(tuple(params.items())), host_generator(key), paths)

            return sample

        with placement.active():
            inquiry = Inquiry.of(self.model, self.data, question)
            return variance_bands(build, inquiry.sessions, inquiry.grid, plan, level, question.seed)


def usual_interval(block: int) -> pd.Timedelta:
    """Return the interval that is wanted most often, for blocks of so many seconds."""
    return pd.Timedelta(seconds=max(USUAL_SECONDS, block))


def _waves(results: Sequence[Asking]) -> Iterator[list[Asking]]:
    """Yield results that ran in one place, a few at a time."""
    waves: dict[Placement, list[Asking]] = {}
    for result in results:
        (wave := waves.setdefault(result._placement, [])).append(result)
        if sum(each.nobs for each in wave) >= _BLOCKS_TOGETHER:
            yield waves.pop(result._placement)
    yield from waves.values()


def _case_if_possible(asked: tuple[Asking, Shelf[Answer], Question]) -> Case | None:
    """Leave a fault to be raised when that asset's own method is called."""
    with suppress(DataError):
        return asked[0]._case(asked[2])
    return None
