"""The results of many assets, each with a status of its own."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Generic, NoReturn, Protocol, Self, TypeVar, Unpack, runtime_checkable

import pandas as pd

from jaxvol._util import memory, saving, threads
from jaxvol._util.bundling import bundles
from jaxvol._util.cluster import cause_of
from jaxvol._util.display import Card, counted
from jaxvol._util.files import PathLike
from jaxvol._util.progress import shown
from jaxvol.data.joining import in_same_session
from jaxvol.data.sessions import Step
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import DataError, DataWarning, JaxvolWarning, held_warnings, warn
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.population import Population
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Data
from jaxvol.reading import given

R = TypeVar("R", bound=Result)

_ASSETS_SHOWN = 10
# A batch of more observations keeps nothing that can be computed again. TickSV's tables of so many
# take 400 MB. Work on its results goes in waves of a third as many.
KEPT_OBSERVATIONS = 2_500_000


class Feed(Protocol):
    """`jaxvol.Live`, which lies above this folder."""

    update: Callable[..., pd.DataFrame]
    advance: Callable[..., pd.DataFrame]
    current: Callable[[], pd.DataFrame]
    jumps: Callable[[], pd.DataFrame]
    forecast: Callable[..., pd.DataFrame]
    save: Callable[[PathLike], None]
    time: pd.Timestamp
    counts: dict[str, int]


@runtime_checkable
class _Extensible(Protocol):
    """A result of TickSV, which lies above this folder."""

    def extend(self, data: given.Source[Ticks], **reading: Unpack[ReadOptions]) -> Self: ...


@saving.saveable
@dataclass(frozen=True)
class Failure:
    """Stands in a `Batch` for an asset whose data could not be fitted at all."""

    message: str
    status: str = "failed"
    converged: bool = False

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name == "message":
            raise AttributeError(name)
        raise AttributeError(f"This asset has no {name} because it failed: {self.message}")


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[Hashable, R | Failure], Generic[R]):
    """Each asset's result by name. One that could not be fitted has only `status` and `message`."""

    results: dict[Hashable, R | Failure] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> R | Failure:
        return self.results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"<{', '.join([self._title, *self._statuses])}>"

    def _repr_html_(self) -> str:
        results = list(self._sound().values())
        facts = {
            "Model": ", ".join(sorted({type(each.model).__name__ for each in results})),
            "Status": ", ".join(self._statuses),
            "Computed": "; ".join(sorted({each._where for each in results})),
        }
        alert = None
        if failed := sum(each.status == "failed" for each in self.values()):
            alert = f"{failed:,} of {counted(len(self), 'asset')} failed, and give no estimates."
        ranked = sorted(self, key=lambda n: (self[n].status != "failed", self[n].converged))
        names = ranked[:_ASSETS_SHOWN]
        table = pd.DataFrame(
            [_glance(self[name]) for name in names], pd.Index(names, tupleize_cols=False)
        )
        facts = {label: fact for label, fact in facts.items() if fact}
        hint = "to_frame() has every asset's status and estimates, and batch[name] its result."
        caption = f"The first {len(names)}, worst first" if len(names) < len(self) else "Assets"
        return Card(self._title, facts, alert, caption, table, hint=hint).html()

    @property
    def _title(self) -> str:
        return f"Batch of {counted(len(self), 'asset')}"

    @property
    def _statuses(self) -> list[str]:
        counts = Counter(result.status for result in self.values())
        return [f"{count:,} {status}" for status, count in counts.most_common()]

    def to_frame(self) -> pd.DataFrame:
        """Return one row an asset: its status, size, likelihood, estimates and message."""
        rows = []
        for result in self.values():
            row = {"status": result.status, "converged": result.converged}
            if isinstance(result, Fit):
                row |= {"nobs": result.nobs, "log_likelihood": result.log_likelihood}
                row |= result.estimates
            elif isinstance(result, Posterior):
                row |= {"nobs": result.nobs, "divergences": result.divergences, **result.params}
            rows.append(row)
        frame = pd.DataFrame(rows, pd.Index(list(self), name="asset", tupleize_cols=False))
        return frame.assign(message=[result.message for result in self.values()])

    def spot_volatility(
        self, every: Step = "5min", level: float = 0.9, smoothed: bool = True, **options: object
    ) -> pd.DataFrame:
        """Return every asset's `spot_volatility`, indexed by asset and time.

        Here and in the other tables, the options are those of one result. An asset that has no
        such table is left out with a warning. If the assets' zones differ, times are in UTC.
        """
        asked = {"every": every, "level": level, "smoothed": smoothed}
        return self._stacked("spot_volatility", asked | options)

    def integrated_variance(self, level: float = 0.9, **options: object) -> pd.DataFrame:
        """Return every asset's `integrated_variance`, indexed by asset and date."""
        return self._stacked("integrated_variance", {"level": level} | options)

    def jumps(self) -> pd.DataFrame:
        """Return every asset's `jumps`, indexed by asset and time."""
        return self._stacked("jumps", {})

    def forecast(self, *arguments: object, **options: object) -> pd.DataFrame:
        """Return every asset's `forecast`, indexed by asset first."""
        return self._stacked("forecast", options, arguments)

    def rolling_forecast(self, *arguments: object, **options: object) -> pd.DataFrame:
        """Return every asset's `rolling_forecast`, indexed by asset first."""
        return self._stacked("rolling_forecast", options, arguments)

    def risk_forecast(self, *arguments: object, **options: object) -> pd.DataFrame:
        """Return every asset's `risk_forecast`, indexed by asset first."""
        return self._stacked("risk_forecast", options, arguments)

    def population(self) -> pd.DataFrame:
        """Return each parameter's mean and spread over the assets, for a batch of TickSV's fits.

        `spread` is the deviation of the assets' true values, net of the errors of their estimates.
        `mean_error` and `spread_error` are standard errors. Only fits that converged count.
        """
        return Population.of(self.values()).to_frame()

    @shown("applying")
    def apply(
        self,
        panel: Mapping[given.Name, Data[object]] | given.Unread,
        **reading: Unpack[ReadOptions],
    ) -> Self:
        """Return a batch of the assets in `panel`, each with its estimates applied to those data.

        One that has no estimates, or whose data cannot be used, fails alone with a warning. The
        arguments are those of `extend`.
        """
        found = self._with_each(panel, reading, lambda old, data, how: old.apply(data, **how))
        for name, result in found.items():
            if isinstance(result, Failure):
                warn(f"{name!r} failed. {result.message}", DataWarning)
        return replace(self, results=found)

    @shown("extending")
    def extend(
        self,
        panel: Mapping[given.Name, given.Source[Ticks]] | given.Unread,
        **reading: Unpack[ReadOptions],
    ) -> Self:
        """Return a batch of TickSV with the same estimates, whose assets hold new days too.

        A day that an asset already has is replaced. An asset without new data stays as it is. So
        does one whose new days cannot be used, which is named in a warning.

        Args:
            panel: For some of the names, the new days; or what `read_panel` takes.
            **reading: The options of `read_ticks`. A panel's files are by default read in the
                session that the assets share.
        """
        results = list(self._sound().values())
        if others := [each for each in results if not isinstance(each, _Extensible)]:
            raise DataError(
                f"{type(others[0].model).__name__} cannot be extended, only TickSV: call each "
                "result's apply on its whole history."
            )
        found = self._with_each(panel, reading, lambda old, data, how: old.extend(data, **how))
        kept = dict(self.results)
        for name, result in found.items():
            if isinstance(result, Failure):
                warn(
                    f"{name!r} stays as it was, without the new days. {result.message}", DataWarning
                )
            else:
                kept[name] = result
        return replace(self, results=kept)

    def _with_each(
        self,
        panel: Mapping[given.Name, object] | given.Unread,
        reading: ReadOptions,
        method: Callable[..., R],
    ) -> dict[Hashable, R | Failure]:
        """Call `method(result, data, reading)` for each asset of a panel. One at least must do."""
        if not isinstance(panel, Mapping):
            hours = (getattr(x.data, "sessions", None) for x in self._sound().values())
            reading = in_same_session(reading, filter(None, hours))
        sources, reading = given.assets(panel, reading)
        if unknown := [name for name in sources if name not in self]:
            raise DataError(
                f"The batch has no asset {', '.join(map(repr, unknown[:_ASSETS_SHOWN]))}: fit new "
                "assets by themselves, with prior_from, or leave them out."
            )
        observations = [sum(each.nobs for each in self._sound().values()), 0]

        def one(name: given.Name) -> tuple[R | Failure, list[JaxvolWarning]]:
            if isinstance(old := self[name], Failure) or old.status == "failed":
                return Failure(f"It has no fit. {old.message}"), []
            try:
                with held_warnings() as held:
                    new = method(old, sources[name], reading)
            except Exception as error:
                return Failure(cause_of(error)), []
            observations[1] += new.nobs
            for each in (old, new) if max(observations) > KEPT_OBSERVATIONS else ():
                each._release()
            return new, held

        found = dict(zip(sources, threads.each(one, sources), strict=True))
        if all(isinstance(result, Failure) for result, _ in found.values()):
            name, (result, _) = next(iter(found.items()))
            raise DataError(f"No asset took its data. The first is {name!r}: {result.message}")
        for name, (_, warnings) in found.items():
            for warning in warnings:
                warn(f"{name}: {warning}", type(warning))
        return {name: result for name, (result, _) in found.items()}

    def _sound(self) -> dict[Hashable, R]:
        return {name: each for name, each in self.items() if not isinstance(each, Failure)}

    def live(self, level: float = 0.9, *, bar_stamp: str | None = None) -> Feed:
        """Return one `Live` for all assets of a batch of TickSV. Failed ones are left out."""
        results = {name: each for name, each in self.items() if each.status != "failed"}
        kinds = {type(each) for each in results.values()}
        together = getattr(kinds.pop(), "_live_together", None) if len(kinds) == 1 else None
        if together is None:
            raise DataError("live needs a batch of TickSV's fits, or one of its posteriors.")
        if failed := [name for name in self if name not in results]:
            count = f"{len(failed)} of {len(self)} assets failed, and are left out of live."
            warn(f"{count} The first is {failed[0]!r}: {self[failed[0]].message}", DataWarning)
        return together(results, level, bar_stamp)

    @shown("computing bands")
    def _stacked(
        self, verb: str, options: Mapping[str, object], arguments: Sequence[object] = ()
    ) -> pd.DataFrame:
        results = self._sound()
        tables: dict[Hashable, pd.DataFrame | str] = {}
        for each in results.values():
            if not hasattr(each, verb):
                raise DataError(f"{type(each.model).__name__} gives no {verb}.")

        def table(name: Hashable) -> pd.DataFrame | str:
            try:
                return getattr(results[name], verb)(*arguments, **options)
            except DataError as error:
                return str(error)

        is_large = sum(each.nobs for each in results.values()) > KEPT_OBSERVATIONS
        for names in bundles(results, lambda name: results[name].nobs, KEPT_OBSERVATIONS / 3):
            wave = [results[name] for name in names]
            for kind in dict.fromkeys(map(type, wave)):
                alike = [each for each in wave if type(each) is kind]
                named = signature(getattr(alike[0], verb)).bind(*arguments, **options).arguments
                alike[0]._work_ahead(alike, verb, named)
            tables |= zip(names, threads.each(table, names), strict=True)
            if is_large:
                for each in wave:
                    each._release()
                memory.release()
        frames = {name: x for name, x in tables.items() if isinstance(x, pd.DataFrame)}
        reasons = {name: each.message for name, each in self.items() if name not in results}
        reasons |= {name: x for name, x in tables.items() if isinstance(x, str)}
        if not frames:
            raise DataError(next(reversed(reasons.values()), "The batch holds no asset."))
        if reasons:
            name, reason = next(iter(reasons.items()))
            count = f"{len(reasons)} of {len(self)} assets are left out of {verb}."
            warn(f"{count} The first is {name!r}: {reason}", DataWarning)
        return by_asset(frames)

    def save(self, path: PathLike) -> None:
        """Write every result and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)


def _glance(result: Result | Failure) -> dict[str, str]:
    """Return an asset's row in a notebook: what went wrong, or else what was fitted."""
    if isinstance(result, Failure) or result._alert:
        return {"status": result.status, "details": result.message}
    return {"status": result.status, "details": repr(result.data).strip("<>")}


def by_asset(frames: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Stack frames under their names, which stay whole even if they are tuples."""
    parts = list(frames.values())
    if len({str(getattr(part.index, "tz", None)) for part in parts}) > 1:
        parts = list(map(_in_utc, parts))
    whole = pd.concat(parts, keys=range(len(parts)), names=["asset"])
    names = pd.Index(list(frames), tupleize_cols=False)
    return whole.set_axis(whole.index.set_levels([names], level=[0]))


def _in_utc(frame: pd.DataFrame) -> pd.DataFrame:
    zoned = frame.select_dtypes("datetimetz")
    return frame.tz_convert("UTC").assign(**{n: zoned[n].array.tz_convert("UTC") for n in zoned})
