"""Take a reading as missing where a column beside it says that it is not valid."""

import re
import shlex
from collections.abc import Sequence

import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, words_of
from jaxfuse._read.refusal import refuse_cells

_STATUS_WORD = re.compile(
    "status|quality|qualität|qualifier|flags?|q[ac]|valid(ity)?|gültig|is|code"
)
_NOT_VALID = re.compile(
    r"(in|not|un)(valid|available|g(ü|ue)ltig)\w*|bad.*|(comms?|sensor)?(err(or)?|fault|fail)(y|ed|ure)?"
    r"|missing|rejected|no(data|reading|value|signal)|offline|gestört|fehl(t|er\w*|end)|substitute"
)


def status_of(header: Header, place: int, taken: Sequence[int]) -> list[int]:
    """The columns that judge a reading: by its name, by following it, or by being the only one."""
    words = [words_of(name) for name in header.names]
    judges = [
        k
        for k, own in enumerate(words)
        if any(map(_STATUS_WORD.fullmatch, set(own) - {"is", "code"}))
    ]
    found = []
    for k in (k for k in judges if k not in taken):
        parts = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header.names[k]).lower())
        subject = "".join(part for part in parts if not _STATUS_WORD.fullmatch(part))
        names = [re.sub(r"\W", "", loose(name)) for name in header.names]
        about = [
            j
            for j, name in enumerate(names)
            if j not in judges and subject and name.startswith(subject)
        ]
        about = [j for j in about if names[j] == subject] or about
        if place in about if about else k == place + 1 or len(judges) == 1:
            found.append(k)
    return found


def without_flagged(
    values: pd.Series, flags: pd.Series, missing: Sequence[str], notes: list[str]
) -> pd.Series:
    """`values` with NaN where their `flags` say so, in plain words or in those of --missing."""
    name, is_read = str(flags.name), values.notna()
    denials = ("0", "false", "no", "n") if re.search(r"(?i)(?<!in)valid(?![a-z])", name) else ()
    for flag, count in flags.loc[is_read].value_counts().iloc[:20].items():
        word, rows = loose(str(flag)), (flags == flag) & is_read
        where = f"{count:,} reading{'s' * (count > 1)} that {name!r} calls {flag!r}"
        if _NOT_VALID.fullmatch(word) or word in denials or f"{name}={flag}" in missing:
            notes.append(f"{values.name!r}: took {where} as missing (--keep-flagged keeps them)")
            values = values.mask(rows)
        elif count < is_read.sum() / 5 and (rows == (values == 0)).all():
            advice = f"Pass --missing {shlex.quote(f'{name}={flag}')} if they are no readings"
            if len(word) < 3 or word.isdigit():  # A code, which only the user can know.
                problem = f"is the status of every zero in {values.name!r}, and of nothing else."
                refuse_cells(flags, rows & (count > 1), f"{problem} {advice}, or --keep-flagged.")
            notes.append(f"{values.name!r}: kept the zeros of {where}. {advice}")
    return values
