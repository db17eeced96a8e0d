"""What the name of a column says of it: a time, its unit, a counter, or a part of a date."""

import re
from collections.abc import Sequence

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
DAY_OF_YEAR = "day of year"

_TIME = re.compile(
    r"\w*(time|zeit|tijd)|time(stamp|utc)|zeitstempel|dat(e|um|a)|elapsed|epoch|temps|tiempo|tempo"
    r"|fecha|tid|aika|czas|čas|время|дата|时间|時間|時刻|日時"
)
_COUNTER = re.compile(
    r"#|unnamed|index|idx|id|i|n|no|nr|num|number|count|counter|row|line|rec|record|scan|sample"
    r"|point|frame|(time)?step|iter|iteration"
)
_UNITS = {
    "s": "s|secs?|seconds?|sek|sekunden",
    "ms": "ms|msecs?|millis|milliseconds?",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|std|stunden",
    "d": "d|days?|tage?|doy|m?jd",
    "µs": "[uμ]s|[uμ]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanoseconds?",
    "years": "yrs?|(dec)?years?",
}
_PARTS = {
    "year": "year|yr|yyyy|yy|jahr",
    "month": "month|mon|mo|monat",
    "day": "day|dd|dy|tag",
    DAY_OF_YEAR: "doy|jday|day of year|julian day",
    "hour": "hour|hr|hh|h|stunde",
    "minute": "minute|min|mn|mi",
    "second": "second|sec|ss",
}


def _words(name: str) -> list[str]:
    return re.findall(r"#|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


def names_time(names: Sequence[str]) -> bool:
    """Whether the rows above a column call it a time."""
    words = [word for name in names for word in _words(name)]
    is_symbol = any(_words(name)[:1] == ["t"] and unit_of([name]) for name in names)
    return not names_counter(names) and (is_symbol or any(map(_TIME.fullmatch, words)))


def names_date(names: Sequence[str]) -> bool:
    """Return whether the names of a column speak of a date."""
    return any(word.startswith("dat") for name in names for word in _words(name))


def names_counter(names: Sequence[str]) -> bool:
    """Return whether the names of a column call it a counter, or are empty as for an index."""
    if not names or unit_of(names):
        return False
    words = [_words(name) for name in names]
    return not any(words) or any(
        (each and _COUNTER.fullmatch(each[-1])) or each[:1] == ["unnamed"] for each in words
    )


def unit_of(names: Sequence[str]) -> str | None:
    """The unit of time that ends a name, as in `Time (h)`, `t/ms` and `time_s`."""
    for name in reversed(names):
        words = _words(name)
        if "since" in words:
            words = words[: words.index("since")]
        elif len(words) > 1 and len(words[0]) > 2 and _TIME.fullmatch(words[-1]):
            words = words[:1]  # As in hours_elapsed.
        is_rate = re.search(r"\w/\w+\s*[)\]]", name)  # As in speed (m/s).
        is_symbol = len(words) == 1 and len(words[0]) == 1 and name != words[0]
        if not words or is_rate or (is_symbol and name[0] not in "(["):
            continue
        for unit, spellings in _UNITS.items():
            if re.fullmatch(spellings, words[-1]):
                return unit
    return None


def part_of_date(names: Sequence[str]) -> str | None:
    """Return which part of a date a column holds: one of `CALENDAR`, or `DAY_OF_YEAR`."""
    for name in names:
        if name in ("MM", "mm"):
            return "month" if name == "MM" else "minute"
        spelled = " ".join(_words(re.sub(r"[(\[].*", "", name)))
        for part, spellings in _PARTS.items():
            if re.fullmatch(spellings, spelled):
                return part
    return None
