"""`jaxvol fit --scheduler`: workers read and fit shares of the assets, and return their files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from jaxvol._util import cluster
from jaxvol.cli.fitting import waves
from jaxvol.cli.fitting.asset import Group, Outcome, Place, Recipe, failure
from jaxvol.cli.fitting.waves import MOST_ASSETS, MOST_BYTES, MOST_ROWS, Deliver
from jaxvol.inference.devices import Placement, precision

# More shares even out the workers' loads. Fewer make wider batches, and read a panel less often.
_SHARES_A_WORKER = 2


class _Found(NamedTuple):
    """An asset of a panel, which a worker has listed for all to share."""

    place: Place
    rows: int


class _Done(NamedTuple):
    outcomes: list[Outcome]
    found: list[_Found]


def fit_groups(groups: Sequence[Group], recipe: Recipe, address: str, deliver: Deliver) -> None:
    """Fit every asset of the groups. Those of a share that is lost are sent again one by one."""
    recipe = recipe._replace(dtype=precision(recipe.dtype, recipe.device).name)
    # A worker has a working folder of its own. Links are not followed, since a file's name may tell
    # its layout and its date.
    groups = [group._replace(paths=[path.absolute() for path in group.paths]) for group in groups]
    assets_in: dict[str, int] = {}
    with cluster.connect(address) as client:
        wanted = _SHARES_A_WORKER * max(len(client.nthreads()), 1)
        shares = list(waves.bundles(groups, waves.file_bytes, MOST_BYTES, _size(groups, wanted)))
        while shares:
            sent, shares = shares, []
            panels: dict[str, list[_Found]] = defaultdict(list)
            work = {at: partial(_fit_share, share, recipe) for at, share in enumerate(sent)}
            for at, done in cluster.as_finished(client, work):
                if not isinstance(done, cluster.Lost):
                    for outcome in done.outcomes:
                        deliver(outcome)
                    for found in done.found:
                        panels[found.place.group.name].append(found)
                        assets_in[found.place.group.name] = found.place.assets
                elif len(singles := list(_singles(sent[at]))) > 1:
                    shares += [[group] for group in singles]
                else:
                    (group,), (symbol,) = singles, singles[0].only or [""]
                    deliver(failure(Place(group, symbol, assets_in.get(group.name, 1)), done.cause))
            for panel in panels.values():
                shares += _shares_of(panel, -(-wanted // len(panels)))


def _size(items: Sequence[Group | _Found], shares: int) -> int:
    return min(-(-len(items) // shares), MOST_ASSETS)


def _shares_of(panel: list[_Found], wanted: int) -> Iterator[list[Group]]:
    for some in waves.bundles(panel, lambda found: found.rows, MOST_ROWS, _size(panel, wanted)):
        yield [some[0].place.group._replace(only=frozenset(found.place.symbol for found in some))]


def _singles(share: Sequence[Group]) -> Iterator[Group]:
    for group in share:
        if group.only is None:
            yield group
        else:
            yield from (group._replace(only=frozenset([symbol])) for symbol in sorted(group.only))


def _fit_share(share: Sequence[Group], recipe: Recipe) -> _Done:
    """Run on a worker. A group that turns out to be a panel is only listed."""
    done = _Done([], [])

    def own_assets() -> Iterator[waves.Asset]:
        for asset in waves.open_assets(share, recipe, done.outcomes.append):
            if asset.place.symbol and asset.place.group.only is None:
                done.found.append(_Found(asset.place, asset.rows))
            else:
                yield asset

    # Left to choose by their sizes, shares might run on devices of different kinds.
    devices = Placement.choose(recipe.device, recipe.dtype).devices
    waves.fit_assets(own_assets(), recipe._replace(device=devices), done.outcomes.append)
    return done
