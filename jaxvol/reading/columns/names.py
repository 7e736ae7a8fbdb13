"""The names that columns go by, and the role that each plays."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from jaxvol.reading.findings import Findings, listing

# For each role, its names in order of preference, as `normal` spells them.
_SPELLINGS = {
    "time": "tsevent siptimestamp timestamp datetime dt time timem transacttime tradetime "
    "quotetime eventtime ts t stamp epoch unix unixtime unixtimestamp timemsc utc gmttime "
    "localtime utctime timeutc timestamputc datetimeutc timestampms timestampus timestampns "
    "timems msofday secofday timeofday opentime closetime windowstart participanttimestamp "
    "tsrecv localtimestamp zeit uhrzeit heure hora",
    "date": "tradedate date day tradingday sessiondate dates datum fecha",
    "hour": "hour hours hh hr",
    "minute": "minute minutes min",
    "second": "second seconds sec secs ss",
    "millisecond": "millisecond milliseconds ms msec millis",
    "year": "year",
    "month": "month",
    "price": "price tradeprice last lastprice px lastpx prc close closeprice p preis kurs prix "
    "precio mid midprice midquote",
    "size": "size tradesize quantity qty volume vol amount shares lastsize tickvol",
    "bid": "bid bidprice bidpx bidpx00 bestbid bestbidprice bidprice1 bid1",
    "ask": "ask ofr offer askprice askpx askpx00 bestask bestaskprice askprice1 ask1 offerprice",
    "bid_size": "bidsize bidsiz bidsz bidsz00 bidamount bidvolume bidqty bestbidqty",
    "ask_size": "asksize asksiz ofrsiz asksz asksz00 askamount askvolume askqty bestaskqty",
    "open": "open openprice",
    "high": "high highprice",
    "low": "low lowprice",
    "symbol": "symbol ticker symroot sym ric instrument instrumentid pair currencypair contract "
    "security securityid secid stock stockid asset assetid permno isin cusip",
    "suffix": "symsuffix",
    "venue": "ex exchange venue exch mic publisherid",
    "condition": "cond trscond salecondition",
    "correction": "corr trcorr correction",
}
ROLES = {role: names.split() for role, names in _SPELLINGS.items()}
KNOWN_NAMES = frozenset(name for names in ROLES.values() for name in names)
TIME_NAMES = frozenset(ROLES["time"] + ROLES["date"])
TIME_ROLES = ("time", "date", "year", "month", "hour", "minute", "second", "millisecond")
PRICE_ROLES = ("price", "bid", "ask", "open", "high", "low")
NUMBER_ROLES = (*PRICE_ROLES, "size", "bid_size", "ask_size")
_SYNONYMS = {"close": "price", "volume": "size", "exchange": "venue", "timestamp": "time"}

Columns = Mapping[str, str | int | None]


@lru_cache(maxsize=4096)
def normal(name: str) -> str:
    """Spell a column name without case, punctuation or a unit in brackets."""
    return re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$|[\W_]", "", name[:200].casefold())


def matching(names: Sequence[str], role: str) -> list[int]:
    """Return the positions of the columns whose names suit a role, best first."""
    spelled = [normal(name) for name in names]
    return [i for wanted in ROLES[role] for i, name in enumerate(spelled) if name == wanted]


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
                f"columns maps roles to names, as in {{'price': 'Last'}}, and {key!r} is not a "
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
