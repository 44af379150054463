"""Take a reading as missing where a column beside it says that it is not valid."""

import re
import shlex
from collections.abc import Sequence

import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, says
from jaxfuse._read.refusal import refuse_cells

_STATUS_WORD = re.compile("status|quality|qualität|qualifier|flags?|q[ac]|valid(ity)?|gültig")
_NOT_VALID = re.compile(
    r"(in|not|un)(valid|available|g(ü|ue)ltig)\w*|bad.*|(comms?|sensor)?(err(or)?|fault|fail)\w{,3}"
    r"|missing|rejected|no(data|reading|value|signal)|offline|gestört|fehl(t|er\w*|end)|substitute"
)


def status_of(header: Header, place: int) -> list[int]:
    """The columns that judge a reading: by its name, by following it, or by being the only one."""
    judges = [k for k, name in enumerate(header.names) if says(name, _STATUS_WORD)]
    names, found = [re.sub(r"\W", "", loose(name)) for name in header.names], []
    for k in (k for k in judges if k != place):
        subject = re.sub(f"^is|{_STATUS_WORD.pattern}|code$", "", names[k])
        about = [j for j, name in enumerate(names) if j not in judges and name.startswith(subject)]
        about = [j for j in about if names[j] == subject] or about
        if place in about if subject and about else k == place + 1 or len(judges) == 1:
            found.append(k)
    return found


def without_flagged(
    values: pd.Series, flags: pd.Series, judges: bool, missing: Sequence[str], notes: list[str]
) -> pd.Series:
    """`values` with NaN where their `flags` say so, in plain words or in those of --missing.

    Unless its name says that the column of flags `judges` them, it is believed only about zeros.
    """
    name, is_read, is_zero = str(flags.name), values.notna(), values == 0
    denials = ("0", "false", "no", "n") if re.search(r"(?i)(?<!in)valid(?![a-z])", name) else ()
    for flag, count in flags.loc[is_read].value_counts().iloc[:20].items():
        word, rows = loose(str(flag)), (flags == flag) & is_read
        where = f"{count:,} reading{'s' * (count > 1)} that {name!r} calls {flag!r}"
        are_zero = is_zero.loc[rows].all()
        is_bad = (judges or are_zero) and (_NOT_VALID.fullmatch(word) or word in denials)
        if is_bad or f"{name}={flag}" in missing:
            notes.append(f"{values.name!r}: took {where} as missing (--keep-flagged keeps them)")
            values = values.mask(rows)
        elif judges and are_zero and count < is_read.sum() / 5:
            advice = f"Pass --missing {shlex.quote(f'{name}={flag}')} if they are no readings"
            # Only the user can know what a code means, if it is no chance that it has only zeros.
            is_code = len(word) < 3 or word.isdigit()
            if is_code and count > 1 and is_zero.mean() ** count < 0.002:
                problem = f"is a status that comes only with zeros in {values.name!r}."
                refuse_cells(flags, rows, f"{problem} {advice}, or else --keep-flagged.")
            notes.append(f"{values.name!r}: kept the zeros of {where}. {advice}")
    return values
