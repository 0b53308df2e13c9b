"""Which column of a table holds the angles, and in what unit."""

import re
from collections.abc import Sequence

_ANGLE_NAME = re.compile(
    r"(pas?|parangs?|para(ng|llactic)?_?ang(le)?s?|parallactic|(de)?rot(ation)?_?ang(le)?s?"
    r"|angles?|angle_list)(_(deg|rad)[a-z]*)?"
)


def pick_column(names: Sequence[str], wanted: str | None, source: str) -> int:
    """The column asked for by name or by number from 1, else the only likely one."""
    listing = ", ".join(name or str(index + 1) for index, name in enumerate(names))
    if wanted is not None:
        matches = [i for i, name in enumerate(names) if name == wanted] or [
            i for i, name in enumerate(names) if _plain(name) == _plain(wanted)
        ]
        if len(matches) == 1:
            return matches[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise ValueError(f"{source} has no single column {wanted!r}; its columns are {listing}")
    if len(names) == 1:
        return 0
    likely = [i for i, name in enumerate(names) if _ANGLE_NAME.fullmatch(_plain(name))]
    if len(likely) != 1:
        raise ValueError(
            f"{source} has several columns ({listing}); name the angles' with --column"
        )
    return likely[0]


def angle_unit(label: str) -> str | None:
    """The unit in a label such as ``RADIANS`` or ``pa [deg]``."""
    found = re.search(r"(?<![a-z])(deg|rad)(s|rees?|ians?)?(?![a-z])", label.lower())
    return found[1] if found else None


def _plain(name: str) -> str:
    return re.sub(r"[^\w]+", "_", name.lower()).strip("_")
