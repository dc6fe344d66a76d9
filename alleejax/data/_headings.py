"""The words that people use for columns and for outcomes."""

import numbers
import re
from typing import Any

from . import _cells, _times

_TIMES = "t year years yr day days date week weeks month months hour hours generation datetime"
_FOUNDERS = [
    "n0",
    "initial initialsize initialcount initialn initialpopulation ninitial startsize startn "
    "founders inoculum propagulesize",
    "n size count abundance",
]
DURATIONS = ("timetoextinction", "survivaltime", "lifetime", "duration")
# Times that a survivor has none of.
DEATH_TIMES = (
    "diedat", "diedon", "deathtime", "timeofdeath", "deathday", "dayofdeath", "deathdate",
    "dateofdeath", "extinctat", "extinctionday", "extinctiondate", "extinctiontime",
    "timetoextinction",
)  # fmt: skip
# What may say how often a row occurred. Only the user's `weight` makes it so.
FREQUENCIES = ("freq", "frequency", "weight", "weights", "wt", "count", "counts", "n", "number")
# What holds one population each.
_UNITS = (
    "series", "population", "populationid", "pop", "site", "location", "colony", "replicate",
    "rep", "run", "species", "id", "jar", "flask", "tank", "vial", "bottle", "beaker", "tube",
    "well", "cage", "culture", "microcosm", "mesocosm", "plot", "pond", "lake", "island", "patch",
    "herd", "strain",
)  # fmt: skip
SUMMARIES = ("total", "totals", "sum", "mean", "average")
# For each role, groups of headings as `key` writes them. An earlier group is preferred.
USUAL = {
    "extinctions": {
        "n0": _FOUNDERS,
        "time": [
            "time",
            " ".join(DURATIONS) + " extinctiontime end enddate",
            _TIMES,
            " ".join(DEATH_TIMES),
        ],
        "extinct": ["extinct", "event died dead extinction wentextinct", "status fate outcome"],
        "censored": ["censored", "alive survived extant persisted"],
        "last_seen": ["lastseen", "lastalive lastseenalive"],
        "start": ["start startdate starttime startday startyear founded"],
        "exhausted": ["exhausted"],
        "weight": [],
    },
    "establishments": {
        "n0": _FOUNDERS,
        "established": [
            "established",
            "establishment success survived event",
            "status fate outcome",
        ],
        "goal": ["goal"],
        "weight": [],
    },
    "counts": {
        "time": ["time", _TIMES + " censusdate surveydate", "census"],
        "count": [
            "count",
            "counts n abundance populationsize popsize individuals",
            "size number total",
            "population pop",
            "census",
        ],
        "series": [
            "series",
            "population populationid pop site location colony replicate run species",
            "id",
        ],
        "exhausted": ["exhausted"],
    },
}
# As a header, a row of times ranks between a row that names one role and one that names two.
_MERIT_OF_A_ROLE, MERIT_OF_TIMES = 2, 3
DEAD = dict.fromkeys(["extinct", "dead", "died"], True)
DEAD |= dict.fromkeys(["alive", "censored", "survived", "extant"], False)
ESTABLISHED = dict.fromkeys(["established", "success"], True)
ESTABLISHED |= dict.fromkeys(["failed", "failure", "extinct"], False)


def key(heading: Any) -> str:
    """A heading without its case, punctuation and unit: 'Last seen (days)' is 'lastseen'."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", _cells.plain(heading)))


def is_unit(heading: Any) -> bool:
    """Whether a column so headed tells populations apart, as 'Jar' or 'Jar no.' does."""
    return (
        key(heading) in _UNITS or re.sub("(id|no|nr|number|name|code)$", "", key(heading)) in _UNITS
    )


def heading_time(heading: Any) -> Any:
    """The time that a heading such as 1950, X1950 or 2020-01-31 stands for, or None."""
    if _times.is_date(heading) or isinstance(heading, numbers.Real):
        return heading
    match = re.fullmatch(
        r"(?:x|y|t|year|day|week)?[ _]?(\d+(?:[.,]\d+)?) ?(\(.*\)|\*+)?", _cells.plain(heading)
    )
    return match and match[1]


def merit(kind: str, named: list[Any], cells: list[Any]) -> int:
    """How well a row would serve as the header. A title may hold one such word, but hardly two."""
    keys = set(map(key, cells))
    roles = sum(key(heading) in keys for heading in named)
    roles += sum(bool(keys & set(" ".join(groups).split())) for groups in USUAL[kind].values())
    wide = kind == "counts" and sum(heading_time(x) is not None for x in cells) > 1
    return max(_MERIT_OF_A_ROLE * roles, MERIT_OF_TIMES * wide)
