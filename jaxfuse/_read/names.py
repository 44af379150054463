"""What the names of columns say."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

_TIME_WORDS = re.compile(
    r"time|date|epoch|unix|stamp|elapsed|zeit|datum|fecha|tijd|heure|clock|yyyy|millis\b|^hora"
    r"|^(ts?|s|ms|sec|min|yy|(second|minute|hour|day|week|month|year)s?)($|[(\[])"
    r"|^t[(\[]?(ms|[shd])[)\]]?$"
)
_SIDES = {
    "start": "start starts starting started starttime startdate from begin begins beginning von ab "
    "beginn anfang startzeit startdatum debut début van vanaf desde inicio inizio fra från od alku",
    "end": "end ends ending ended endtime enddate to until till through thru stop finish bis ende "
    "endzeit enddatum fin tot hasta fine til slut slutt loppu",
}
_PREPOSITIONS = ("from", "to", "von", "van", "ab", "fra", "från", "til", "tot", "od")
_PART_NAMES = {
    "year": "year yyyy yy yr jahr annee année ano año anno jaar",
    "month": "month mo mon monat mois mes mese maand",
    "day": "day dd dy da tag jour dia día giorno dag",
    "day of year": "doy dayofyear julianday jday yday",
    "hour": "hour hours hh hr he hourending hourbeginning hourofday stunde heure hora ora uur hhmm",
    "minute": "minute minutes min mi mn minuto",
    "second": "second seconds ss sec secs sekunde",
    "millisecond": "ms msec msecs millis millisec millisecond milliseconds millitm",
}
_PARTS_BY_NAME = {name: part for part, names in _PART_NAMES.items() for name in names.split()}


def loose(name: str) -> str:
    """A name without its case, its spacing and the `#` that may start a header."""
    return re.sub(r"^#(?=.)|[\s_]", "", unicodedata.normalize("NFKC", name)).casefold()


def words_of(name: str) -> list[str]:
    """The words of a name such as "periodStart (UTC)", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def says(name: str, word: re.Pattern[str]) -> bool:
    """Whether one of a name's words is this one."""
    return any(map(word.fullmatch, words_of(name)))


def places_called(names: Sequence[str], name: str) -> list[int]:
    """Where `name` stands among `names`: exactly or, failing that, loosely."""
    exact = [place for place, found in enumerate(names) if found == name.strip()]
    return exact or [place for place, found in enumerate(names) if loose(found) == loose(name)]


def places_starting(names: Sequence[str], start: str) -> list[int]:
    """The names that start with `start`. T1 is not the start of T10."""
    ending = r"(?![.,]?\d)" if start[-1:].isdigit() else ""
    pattern = re.compile(re.escape(loose(start)) + ending)
    return [
        place for place, name in enumerate(names) if loose(start) and pattern.match(loose(name))
    ]


def names_time(name: str) -> bool:
    """Whether a column of this name is likely to tell the time."""
    return bool(_TIME_WORDS.search(loose(name)))


def names_elapsed(name: str) -> bool:
    """Whether a name says that its times count from some event, and not from a calendar's day."""
    counts = re.search(r"elapsed|uptime|runtime|relative|ticks|since|from.*start", loose(name))
    return bool(counts) and not re.search("1970|epoch|unix", loose(name))


def side_named(name: str) -> str | None:
    """Which end of a period a name speaks of: "start", "end" or None."""
    # "From" and "to" count only where nothing else follows: not in "Date from logger".
    words = {
        word
        for word, after in itertools.pairwise([*words_of(name), ""])
        if word not in _PREPOSITIONS or len(after) <= 4 or names_time(after) or after == "local"
    }
    sides = [side for side, known in _SIDES.items() if words & set(known.split())]
    return sides[0] if len(sides) == 1 and not names_elapsed(name) else None


def part_named(name: str) -> str | None:
    """The part of a date or a time that a name such as "Hour (UTC)" stands for."""
    return _PARTS_BY_NAME.get(re.sub(r"[(\[].*|utc$|[.:]$", "", loose(name)))
