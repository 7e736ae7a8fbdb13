"""The names that columns go by, and the role that each plays."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.times.zone_names import split_header

# For each role, its names in order of preference, as `normal` spells them.
_SPELLINGS = {
    "time": "tsevent siptimestamp timestamp datetime dt time timem transacttime "
    "transactiontime tradetime quotetime eventtime ts t stamp epoch unix unixtime unixtimestamp "
    "timemsc utc gmttime "
    "localtime utctime timeutc timestamputc datetimeutc timestampms timestampus timestampns "
    "timems msofday secofday timeofday opentime closetime windowstart participanttimestamp "
    "tsrecv localtimestamp exchangetimestamp exchangetime lasttradetime ltt starttime endtime "
    "bartime datetimestamp zeit uhrzeit heure hora",
    "date": "tradedate date day tradingday sessiondate dates datum fecha",
    "hour": "hour hours hh hr",
    "minute": "minute minutes min",
    "second": "second seconds sec secs ss",
    "millisecond": "millisecond milliseconds ms msec millis",
    "year": "year",
    "month": "month",
    "price": "price tradeprice last lastprice ltp lasttradeprice lasttradedprice tradedprice px "
    "lastpx prc close closeprice closelast closingprice p preis kurs prix precio mid midprice "
    "midquote adjclose",
    "size": "size tradesize quantity qty volume vol amount shares lastsize tickvol "
    "tradevolume ltq lastqty lasttradedquantity tickvolume volumetraded totalvolume cumvolume",
    "bid": "bestbid bestbidprice bid bidprice bidpx bidpx00 bidprice1 bid1 bids0price bidclose "
    "closebid",
    "ask": "bestask bestaskprice bestoffer bestofferprice ask ofr offer askprice askpx askpx00 "
    "askprice1 ask1 offerprice asks0price askclose closeask",
    "bid_size": "bestbidqty bestbidsize bestbidsiz bestbidsizeshares bidsize bidsiz bidsz bidsz00 "
    "bidamount bidvolume bidqty bids0amount",
    "ask_size": "bestaskqty bestasksize bestasksiz bestasksizeshares bestoffersize asksize asksiz "
    "ofrsiz offersize asksz asksz00 askamount askvolume askqty asks0amount",
    **{
        f"{side}_{part}": f"{side}{part} {part}{side}"
        for side in ("bid", "ask")
        for part in ("open", "high", "low")
    },
    "open": "open openprice",
    "high": "high highprice",
    "low": "low lowprice",
    "symbol": "symbol ticker symroot sym ric instrument instrumentid pair currencypair contract "
    "security securityid secid stock stockid asset assetid permno isin cusip",
    "suffix": "symsuffix",
    "venue": "ex exchange venue exch mic publisherid",
    "condition": "cond trscond salecondition",
    "correction": "corr trcorr correction tradecorrectionindicator",
}
ROLES = {role: names.split() for role, names in _SPELLINGS.items()}
KNOWN_NAMES = frozenset(name for names in ROLES.values() for name in names)
TIME_NAMES = frozenset(ROLES["time"] + ROLES["date"])
TIME_ROLES = ("time", "date", "year", "month", "hour", "minute", "second", "millisecond")
RANGE_ROLES = ("open", "high", "low")
SIDE_RANGE_ROLES = tuple(f"{side}_{part}" for side in ("bid", "ask") for part in RANGE_ROLES)
PRICE_ROLES = ("price", "bid", "ask", *RANGE_ROLES, *SIDE_RANGE_ROLES)
NUMBER_ROLES = (*PRICE_ROLES, "size", "bid_size", "ask_size")
_SYNONYMS = {"close": "price", "volume": "size", "exchange": "venue", "timestamp": "time"}
# Only together do these letters stand for a bar.
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close"}

Columns = Mapping[str, str | int | None]


@lru_cache(maxsize=4096)
def normal(name: str) -> str:
    """Spell a column name without case, punctuation or a unit in brackets."""
    return re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$|[\W_]", "", name[:200].casefold())


def matching(names: Sequence[str], role: str) -> list[int]:
    """Return the positions of the columns whose names suit a role, best first."""
    spelled = [normal(name) for name in names]
    if role in ("time", "date"):
        spelled = [
            s if s in TIME_NAMES else _without_zone(n) for s, n in zip(spelled, names, strict=True)
        ]
    elif _LETTERS.keys() <= set(spelled):
        spelled = [_LETTERS.get(name, "volume" if name == "v" else name) for name in spelled]
    return [i for wanted in ROLES[role] for i, name in enumerate(spelled) if name == wanted]


@lru_cache(maxsize=4096)
def _without_zone(name: str) -> str:
    return normal(split_header(name[:200])[0])


def columns_remedy(given: Columns | None, names: Sequence[str], more: Mapping[str, int]) -> str:
    """Spell `columns=` with more roles added to the user's, by name where that is safe to paste."""
    added = {
        role: names[i]
        if re.fullmatch(r"[A-Za-z][\w ]*\w", names[i]) and names.count(names[i]) == 1
        else i
        for role, i in more.items()
    }
    return f"columns={ {**(given or {}), **added} }"


def chosen_columns(
    names: Sequence[str], columns: Columns, findings: Findings
) -> dict[str, int | None]:
    """Resolve the user's `columns` to positions. None means that a role has no column."""
    chosen: dict[str, int | None] = {}
    spelled = [normal(name) for name in names]
    for key, column in columns.items():
        role = _SYNONYMS.get(key, key)
        if role not in ROLES:
            raise findings.error(
                f"columns maps roles to names, such as 'price' to 'Last', and {key!r} is not a "
                f"role. Use {', '.join(ROLES)}."
            )
        if column is None or (isinstance(column, int) and 0 <= column < len(names)):
            chosen[role] = column
        elif column in names:
            chosen[role] = names.index(column)
        elif normal(str(column)) in spelled:
            chosen[role] = spelled.index(normal(str(column)))
        else:
            raise findings.error(
                f"there is no column {column!r}. Give a position from 0, or one of "
                f"{listing(names)}."
            )
    return chosen
