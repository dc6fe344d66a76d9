"""The words that people use for columns and for outcomes."""

import numbers
import re
from typing import Any

from . import _cells, _times
from ._footnotes import MARK
from ._notations import is_season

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
    "herd", "strain", "mainid", "binomial", "scientificname", "taxon", "locality",
)  # fmt: skip
# Under these headings stand either sizes or names.
POPULATION = ("population", "pop")
# The headings of the row numbers that R and pandas write.
UNNAMED = ("", "unnamed0")
SUMMARIES = ("total", "totals", "sum", "mean", "average")
# A table of counts with one of these headings has a row for each time.
PLAIN_TIMES = ["time", _TIMES + " censusdate surveydate", "census"]
ESTIMATES = "estimate est nhat populationestimate abundanceestimate totalcount"
# These head a sample's size as often as a population's.
AMBIGUOUS = ("n", "number", "size")
# Classes of individuals, whose counts may be added up.
PARTS = (
    "males", "females", "male", "female", "m", "f", "unsexed", "unknown", "adults", "subadults",
    "yearlings", "juveniles", "immatures", "young", "calves", "cubs", "pups", "chicks",
)  # fmt: skip
# Words that make a heading that of an error, an effort or management, whatever stands beside them.
_ALWAYS = {
    "error": "se sd sem cv lcl ucl lci uci stderr stdev stddev",
    "effort": "effort hours minutes trapnights",
    "management": "released release releases translocated translocations removed removals harvest "
    "harvested culled cull shot stocked stocking introduced reintroduced added killed offtake "
    "supplemented introductions",
}
# And those that do so only beside `_FILLERS`: 'Upper limit' is an error, and 'Upper lake' is none.
_ALONE = {
    "error": "ci cl lower upper error variance var",
    "effort": "sites plots visits samples sample surveys transects routes observers traps nights "
    "days duration survey",
}
_FILLERS = "n no of number size count estimate abundance std standard confidence limit bound"
# What may stand beside the unit in a heading of the time. 'Date entered' is none.
_OF_A_CENSUS = "survey census sample sampling count counted observation obs breeding nesting event"
_OF_A_CENSUS += " visit study field monitoring calendar decimal begin start of the"
# The units of time that a heading may name, with their spellings.
_TIME_UNITS = {
    "second": "s sec secs second seconds",
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "date": "date dates datetime",
    "day": "d day days doy",
    "week": "wk week weeks",
    "month": "month months",
    "season": "season winter",
    "year": "yr yrs year years",
}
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
        "time": [*PLAIN_TIMES, "sampleyear season", "eventdate", "decimalyear decimalyearbegin"],
        "count": [
            "count",
            "counts n abundance populationsize popsize individuals",
            "size number total",
            "individualcount populationuntransformed",
            "population pop",
            "census",
            ESTIMATES,
        ],
        "series": [
            "series",
            "mainid",
            "population populationid pop site location colony replicate run species",
            "id",
        ],
        "added": [],
        "removed": [],
        "se": [],
        "covariates": [],
        "occurrence": ["occurrencestatus"],
        "exhausted": ["exhausted"],
    },
}
# As a header, a row of times ranks between a row that names one role and one that names two.
_MERIT_OF_A_ROLE, MERIT_OF_TIMES = 2, 3
ABSENT = ("absent", "absence", "notdetected")
DEAD = dict.fromkeys(["extinct", "dead", "died"], True)
DEAD |= dict.fromkeys(["alive", "censored", "survived", "extant"], False)
ESTABLISHED = dict.fromkeys(["established", "success"], True)
ESTABLISHED |= dict.fromkeys(["failed", "failure", "extinct"], False)


def key(heading: Any) -> str:
    """A heading without its case, punctuation and unit: 'Last seen (days)' is 'lastseen'."""
    text = _cells.plain(
        re.sub(rf"(?<=\w\w){MARK}$", "", heading) if isinstance(heading, str) else heading
    )
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", text))


def ungrouped(groups: list[str]) -> list[str]:
    """All the headings in the groups of a role."""
    return " ".join(groups).split()


def words(heading: Any) -> list[str]:
    """'SampleYear' has sample and year, and 'N (S.E.)' has n and se."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading))
    return re.findall(r"[^\W\d_]+", re.sub(r"\b(\w)\.(?=\w\b)", r"\1", _cells.plain(spaced)))


def time_unit(heading: Any) -> str:
    """The shortest unit of time that the heading names, so 'day' for 'Day of year'; or ''."""
    own = set(words(heading))
    return next((unit for unit, spellings in _TIME_UNITS.items() if own & {*spellings.split()}), "")


def is_of_a_census(heading: Any) -> bool:
    """Whether it names a unit of time and at most what was done then, as 'Survey year' does."""
    known = " ".join([_OF_A_CENSUS, *_TIME_UNITS.values()]).split()
    return bool(time_unit(heading)) and all(word in known for word in words(heading))


def beside_counts(heading: Any) -> str:
    """'error', 'effort' or 'management', for a column such as 'N (SE)' or 'Released'; or nothing.

    'Count (traps)', 'N (after harvest)' and 'Count (± SE)' are counts.
    """
    own, is_count = set(words(heading)), key(heading) in ungrouped(USUAL["counts"]["count"])
    if own & {"per", "after", "before"} or re.search(r"\w.*(±|\(\d+ [a-z])", str(heading)):
        return ""
    others = own - {*_FILLERS.split(), key(heading) * is_count}
    for kind, always in _ALWAYS.items():
        is_alone = bool(others) and others <= {*_ALONE.get(kind, "").split()}
        may_be_its_method = kind == "effort" and is_count and key(heading) not in AMBIGUOUS
        if (is_alone or own & {*always.split()}) and not may_be_its_method:
            return kind
    return ""


def may_count_effort(heading: Any) -> bool:
    """'Count (sites)' may be the number of sites, as well as the count at them."""
    bracket = re.search(r"(?<=.)[(\[](.*)[)\]]", str(heading))
    return bracket is not None and beside_counts(bracket[1]) == "effort"


def is_unit(heading: Any) -> bool:
    """Whether a column so headed tells populations apart, as 'Jar' or 'Jar no.' does."""
    name = key(heading)
    return name in _UNITS or re.sub("(id|no|nr|number|name|code)$", "", name) in _UNITS


def heading_time(heading: Any) -> Any:
    """The time that a heading such as 1950, X1950, 1998/99 or 2020-01-31 stands for, or None."""
    if _times.is_date(heading) or isinstance(heading, numbers.Real):
        return heading
    # R puts an X before a heading that begins with a digit.
    bare = _cells.plain(heading).removeprefix("x")
    if is_season(bare) or _times.is_date(bare):
        return bare
    match = re.fullmatch(
        r"(?:x|y|t|year|day|week)?[ _]?(\d+(?:[.,]\d+)?) ?(\(.*\)|\*+)?", _cells.plain(heading)
    )
    return match and match[1]


def merit(kind: str, named: list[Any], cells: list[Any]) -> int:
    """How well a row would serve as the header. A title may hold one such word, but hardly two."""
    keys = set(map(key, cells))
    roles = sum(key(heading) in keys for heading in named)
    roles += sum(bool(keys & set(ungrouped(groups))) for groups in USUAL[kind].values())
    wide = kind == "counts" and sum(heading_time(x) is not None for x in cells) > 1
    return max(_MERIT_OF_A_ROLE * roles, MERIT_OF_TIMES * wide)
