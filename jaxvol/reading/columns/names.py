"""The names that columns go by, and the role that each plays."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.times.zone_names import split_header

_CLOSES = (
    "close closeprice closelast closingprice zamkniecie kurszamkniecia fechamento "
    "precofechamento precodefechamento cierre cloture schluss schlusskurs 收盘 收盘价 收盤 收盤價 "
    "收市 收市價"
)
# For each role, its names in order of preference, as `normal` spells them.
_SPELLINGS = {
    "time": "tsevent siptimestamp timestamp datetime dt time timem transacttime "
    "transactiontime tradetime quotetime eventtime ts t stamp epoch unix unixtime unixtimestamp "
    "timemsc utc gmttime "
    "localtime utctime timeutc timestamputc datetimeutc timestampms timestampus timestampns "
    "timems msofday secofday timeofday opentime closetime windowstart participanttimestamp "
    "tsrecv localtimestamp exchangetimestamp exchangetime lasttradetime ltt starttime endtime "
    "bartime datetimestamp zeit uhrzeit heure hora horario datahora czas godzina 时间 時間 "
    "成交时间 成交時間 交易时间 交易時間",
    "date": "tradedate date day tradingday sessiondate dates datum fecha data datapregao "
    "日期 交易日期 成交日期 交易日",
    "hour": "hour hours hh hr",
    "minute": "minute minutes min",
    "second": "second seconds sec secs ss",
    "millisecond": "millisecond milliseconds ms msec millis",
    "year": "year",
    "month": "month",
    "price": "price tradeprice last lastprice ltp lasttradeprice lasttradedprice tradedprice px "
    f"lastpx prc {_CLOSES} p preis kurs prix precio preco cena pxlast ultimo ostatnio zuletzt "
    "dernier 成交价 成交價 成交价格 成交價格 最新价 价格 價格 mid midprice midquote settle "
    "adjclose",
    "size": "size tradesize quantity qty volume vol amount shares lastsize tickvol "
    "tradevolume ltq lastqty lasttradedquantity tickvolume volumetraded totalvolume cumvolume "
    "wolumen quantidade 成交量 成交数量 成交數量 交易量",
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
    "open": "open openprice pxopen otwarcie kursotwarcia abertura precoabertura precodeabertura "
    "apertura ouverture eroffnung 开盘 开盘价 開盤 開盤價 開市",
    "high": "high highprice pxhigh najwyzszy kursmaksymalny maxima maximo precomaximo plushaut "
    "hoch 最高 最高价 最高價 高",
    "low": "low lowprice pxlow najnizszy kursminimalny minima minimo precominimo plusbas tief "
    "最低 最低价 最低價 低",
    "symbol": "symbol ticker symroot sym ric instrument instrumentid pair currencypair contract "
    "security securityid secid stock stockid asset assetid permno isin cusip tscode ativo 代码 "
    "股票代码 证券代码 證券代號 商品代號",
    "suffix": "symsuffix 到期月份",
    "venue": "ex exchange venue exch mic publisherid",
    "condition": "cond trscond salecondition",
    "correction": "corr trcorr correction tradecorrectionindicator",
}
ROLES = {role: names.split() for role, names in _SPELLINGS.items()}
KNOWN_NAMES = frozenset(name for names in ROLES.values() for name in names)
TIME_NAMES = frozenset(ROLES["time"] + ROLES["date"])
TIME_ROLES = ("time", "date", "year", "month", "hour", "minute", "second", "millisecond")
RANGE_ROLES = ("open", "high", "low")
BAR_ROLES = (*RANGE_ROLES, "price")
SIDE_RANGE_ROLES = tuple(f"{side}_{part}" for side in ("bid", "ask") for part in RANGE_ROLES)
PRICE_ROLES = ("price", "bid", "ask", *RANGE_ROLES, *SIDE_RANGE_ROLES)
NUMBER_ROLES = (*PRICE_ROLES, "size", "bid_size", "ask_size")
SYNONYMS = {"close": "price", "volume": "size", "exchange": "venue", "timestamp": "time"}
# Only together do these stand for the prices of a bar.
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close"}
_EXTREMES = ({"max": "high", "min": "low"}, {"maks": "high", "min": "low"})

Columns = Mapping[str, str | int | None]


@lru_cache(maxsize=4096)
def normal(name: str) -> str:
    """Spell a column name without case, accents, punctuation or a unit in brackets."""
    plain = unicodedata.normalize("NFKC", name[:200]).casefold()
    plain = re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$", "", plain)
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFD", plain))


def matching(names: Sequence[str], role: str) -> list[int]:
    """Return the positions of the columns whose names suit a role, best first."""
    spelled = [normal(name) for name in names]
    if role in ("time", "date"):
        spelled = [
            s if s in TIME_NAMES else _without_zone(n) for s, n in zip(spelled, names, strict=True)
        ]
    elif _LETTERS.keys() <= set(spelled):
        spelled = [_LETTERS.get(name, "volume" if name == "v" else name) for name in spelled]
    for pair in (pair for pair in _EXTREMES if pair.keys() <= set(spelled)):
        spelled = [pair.get(name, name) for name in spelled]
    return [i for wanted in ROLES[role] for i, name in enumerate(spelled) if name == wanted]


def bar_columns(names: Sequence[str]) -> dict[str, int]:
    """Return the columns of a day's open, high, low and price, as far as their names tell."""
    found = {role: matching(names, role) for role in BAR_ROLES}
    # A close beats the last trade, and in a table of many assets P and PX are tickers.
    prices = [i for i in found["price"] if normal(names[i]) not in ("p", "px")]
    found["price"] = sorted(prices, key=lambda i: normal(names[i]) not in _CLOSES.split())
    return {role: columns[0] for role, columns in found.items() if columns}


@lru_cache(maxsize=4096)
def _without_zone(name: str) -> str:
    return normal(split_header(name[:200])[0])


def columns_remedy(given: Columns | None, names: Sequence[str], more: Mapping[str, int]) -> str:
    """Spell `columns=` with more roles added to the user's, by name where that is safe to paste."""
    added = {
        role: names[i]
        if re.fullmatch(r"[^\W\d_][\w ]*\w", names[i]) and names.count(names[i]) == 1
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
        role = SYNONYMS.get(key, key)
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
