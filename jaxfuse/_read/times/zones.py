"""Turn times on a wall clock into instants."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from jaxfuse._read.refusal import refuse_cells

# Hours ahead of UTC. These are always applied, and the output keeps the offset.
_ZONE_HOURS: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"mez": 1, "mesz": 2, "wet": 0, "west": 1, "eet": 2, "eest": 3, "nzst": 12}
_ZONE_HOURS |= {"nzdt": 13, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7}
# These are applied where it matters: beside another zone, or with --timezone. CST and IST are left
# out, since each stands for several zones.
_MORE_ZONE_HOURS: dict[str, float] = {"jst": 9, "kst": 9, "hkt": 8, "sgt": 8, "pht": 8, "myt": 8}
_MORE_ZONE_HOURS |= {"awst": 8, "acst": 9.5, "acdt": 10.5, "wib": 7, "wita": 8, "wit": 9, "ict": 7}
_MORE_ZONE_HOURS |= {"pkt": 5, "npt": 5.75, "msk": 3, "trt": 3, "eat": 3, "sast": 2, "cat": 2}
_MORE_ZONE_HOURS |= {"wat": 1, "idt": 3, "brt": -3, "art": -3, "ndt": -2.5, "nst": -3.5, "adt": -3}
_MORE_ZONE_HOURS |= {"cdt": -5, "akst": -9, "akdt": -8, "hst": -10}
# A summer time that shows which winter time is meant.
_WINTER_HOURS = {"cdt": {"cst": -6}, "adt": {"ast": -4}, "idt": {"ist": 2}}


def is_zone(cell: str) -> bool:
    """Whether a cell is a zone's abbreviation or an offset."""
    text = cell.lower()
    return text in (*_MORE_ZONE_HOURS, "cst", "ast", "ist") or _offset_seconds(text) is not None


def split_zones(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Cells without the abbreviation of their zone, and that abbreviation or empty text."""
    known = "|".join([*_ZONE_HOURS, *_MORE_ZONE_HOURS, "cst", "ast", "ist"]).upper()
    parts = cells.str.extract(rf"^(.*?)(?:(?<![A-Za-z/])({known})(?![A-Za-z/])(.*))?$").fillna("")
    return parts[0] + parts[2], parts[1].str.lower().to_numpy(object)


def zone_in_name(name: str) -> str:
    """The zone in a column's name such as "Time (GMT-04:00)", or empty text."""
    found = re.findall(r"(?<![a-z])[a-z]{3,4}(?: ?[-+]\d\d?(?::?\d\d)?)?(?![a-z])", name.lower())
    zones = [zone for zone in found if is_zone(zone)]
    return zones[0] if len(zones) == 1 and zones[0].startswith(("utc", "gmt")) else ""


def place_in_zone(
    cells: pd.Series, wall: pd.Series, zones: np.ndarray, name: str | None, repeats: str | None
) -> pd.Series:
    """Instants, from each row's own zone or else from the zone that --timezone `name`s.

    A time that the clocks skip is NaT.
    """
    zone = _zone_called(name) if name else None
    if wall.dt.tz is not None:
        return wall.dt.tz_convert(zone or wall.dt.tz)
    offsets = _offsets(cells, wall, zones, zone)
    if offsets is None:
        return wall if zone is None else _localise(cells, wall, zone, repeats)
    if zone is None:
        shared = offsets[0] if (offsets == offsets[0]).all() else 0
        zone = datetime.timezone(datetime.timedelta(seconds=int(shared)))
    return (wall - offsets.astype("timedelta64[s]")).dt.tz_localize("UTC").dt.tz_convert(zone)


def _offsets(
    cells: pd.Series, wall: pd.Series, zones: np.ndarray, zone: datetime.tzinfo | None
) -> np.ndarray | None:
    """Each row's seconds ahead of UTC, or None if the stamps do not say."""
    codes, names = pd.factorize(zones)
    if len(names) == 1 and not names[0]:
        return None
    if len(names) == 1 and zone is None and names[0].isalpha() and names[0] not in _ZONE_HOURS:
        return None  # With one zone throughout, the steps are right without knowing which it is.
    refuse_cells(cells, zones == "", "has no offset from UTC, though other rows do. Add it.")
    hours = dict(_MORE_ZONE_HOURS)
    for name in names:
        hours |= _WINTER_HOURS.get(name, {})
    known = {name: 3600 * ahead for name, ahead in hours.items()}
    known |= {name: ahead for name in names if (ahead := _offset_seconds(name)) is not None}
    for year in wall.dt.year.unique() if isinstance(zone, zoneinfo.ZoneInfo) else ():
        for month in (1, 7):  # The zone's own abbreviations come before the tables.
            day = datetime.datetime(year, month, 15, tzinfo=zone)
            known[str(day.tzname()).lower()] = (
                day.utcoffset() or datetime.timedelta()
            ).total_seconds()
    offsets = np.array([known.get(name, np.nan) for name in names])[codes]
    # An abbreviation may have stood for several offsets over the years, as MSK has.
    place = zoneinfo.ZoneInfo("Europe/Moscow") if "msk" in names else zone
    if isinstance(place, zoneinfo.ZoneInfo) and any(name.isalpha() for name in names):
        rows, hours = pd.factorize(wall.dt.floor("h"))
        local = [hour.replace(tzinfo=place) for hour in pd.DatetimeIndex(hours).to_pydatetime()]
        called = np.array([time.tzname().lower() for time in local], object)[rows]
        ahead = np.array([time.utcoffset().total_seconds() for time in local])[rows]
        offsets = np.where(called == zones, ahead, offsets)
    refuse_cells(
        cells,
        np.isnan(offsets),
        "has a time zone that is unknown or has several meanings. Pass --timezone with a place "
        "that uses it, such as America/Chicago for CST or Asia/Kolkata for IST.",
    )
    return offsets.astype(np.int64)


def _offset_seconds(zone: str) -> int | None:
    """What a zone such as +05:30 or cet is ahead of UTC."""
    if zone in _ZONE_HOURS:
        return int(3600 * _ZONE_HOURS[zone])
    found = re.fullmatch(r"(?:utc|gmt)? ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?", zone)
    return found and int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))


def _zone_called(name: str) -> datetime.tzinfo:
    seconds = _offset_seconds(name.lower())
    if seconds is not None and (name.lower() == "utc" or not name.isalpha()):  # CET has a summer.
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"--timezone {name!r} is unknown. Give a name such as Europe/Berlin, or UTC+01:00."
        ) from None


def on_calendar(wall: pd.Series, zone: datetime.tzinfo | None) -> pd.Series:
    """The first instant at which a zone's clock shows each time, or has passed it."""
    return wall.dt.tz_localize(zone, ambiguous=[True] * len(wall), nonexistent="shift_forward")


def _localise(
    cells: pd.Series, wall: pd.Series, zone: datetime.tzinfo, repeats: str | None
) -> pd.Series:
    """Place wall-clock times in a zone. The order of the rows settles a repeated hour."""
    if (wall == wall.dt.normalize()).all():  # A date stands, even if the clocks change at midnight.
        return on_calendar(wall, zone)
    early, late = (
        wall.dt.tz_localize(zone, ambiguous=[summer] * len(wall), nonexistent="NaT")
        for summer in (True, False)
    )
    early, late = early.where(early < late, late), late.where(early < late, early)
    twice = wall.loc[early < late]
    if wall.iloc[0] > wall.iloc[-1]:
        twice = twice.iloc[::-1]
    is_late = pd.Series(False, wall.index)
    for _, night in twice.groupby(twice.dt.normalize()):
        # Several rows may share each time, so a step back says more than a step of nothing.
        steps, zero = night.diff(), pd.Timedelta(0)
        turns = (steps < zero if (steps < zero).any() else steps <= zero).cumsum()
        if turns.iloc[-1] != 1 and repeats not in ("first", "last"):
            problem = "is in the hour that clocks repeat, and the rows do not show in which pass."
            refuse_cells(cells, night.notna(), f"{problem} Pass --repeats first or --repeats last.")
        is_late.loc[night.index] = turns > 0 if turns.iloc[-1] == 1 else repeats == "last"
    return early.mask(is_late, late)
