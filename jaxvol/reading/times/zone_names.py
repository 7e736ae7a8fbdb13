"""The clocks that files are commonly written on, and how headers name them."""

import re

from jaxvol.data.zones import zone_name
from jaxvol.errors import DataError

# Many MetaTrader servers keep this time, so that the day ends as New York's does at 17:00.
BROKER_TIME = "America/New_York+7"
# The likelier first, since several may fit a short sample. Etc/GMT+5 is five hours behind UTC.
COMMON_CLOCKS = (
    *("UTC", "America/New_York", "America/Chicago", BROKER_TIME, "Europe/London", "Europe/Berlin"),
    *("Europe/Athens", "Europe/Moscow", "Asia/Kolkata", "Asia/Shanghai", "Asia/Tokyo"),
    *("America/Los_Angeles", "America/Denver", "Australia/Sydney", "Pacific/Auckland"),
    *(f"Etc/GMT{hours:+}" for hours in range(-13, 12) if hours),
)
# In a header, the winter name stands for the clock all year. CST may be China's, so it is absent.
_WORDS = {
    "UTC": "utc gmt zulu",
    "America/New_York": "et est edt ny nyc newyork eastern",
    "America/Chicago": "ct cdt chicago central",
    "America/Los_Angeles": "pt pst pdt pacific",
    "Europe/London": "london bst",
    "Europe/Berlin": "cet cest mez",
    "Europe/Athens": "eet eest",
    "Europe/Moscow": "msk moscow",
    "Asia/Kolkata": "ist",
    "Asia/Shanghai": "beijing shanghai",
    "Asia/Hong_Kong": "hkt",
    "Asia/Singapore": "sgt",
    "Asia/Tokyo": "jst tokyo",
    "Asia/Seoul": "kst",
    "Australia/Sydney": "aest aedt sydney",
}
_ZONES = {word: zone for zone, words in _WORDS.items() for word in words.split()}
_OFFSET = re.compile(r"(?:utc|gmt) ?([-+]) ?(\d\d?)(?::?([0-5]\d))?(?!\d)", re.IGNORECASE)
_REGION = re.compile(r"\b[A-Z][A-Za-z]+/[A-Z][A-Za-z_/]+")
_WORD = re.compile(r"(?i:new.?york|utc|gmt)|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def split_header(name: str) -> tuple[str, str | None]:
    """Split a header such as "Time (EET)" or "timestamp_utc" into the rest and the zone."""
    if offset := _OFFSET.search(name):
        sign, hours, minutes = offset.groups("00")
        found, zone = offset, f"UTC{sign}{int(hours):02}:{minutes}"
    elif region := _REGION.search(name):
        found, zone = region, region[0]
    else:
        words = ((word, re.sub(r"[\W_]", "", word[0]).lower()) for word in _WORD.finditer(name))
        named = [(word, _ZONES[spelled]) for word, spelled in words if spelled in _ZONES]
        if not named:
            return name, None
        found, zone = named[-1]
    try:
        return name[: found.start()] + name[found.end() :], zone_name(zone)
    except DataError:  # "Date/Time" is no region
        return name, None
