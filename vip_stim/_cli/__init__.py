"""The ``vip-stim`` command."""

import sys
import warnings
from collections.abc import Sequence

from .._base.warnings import StimWarning
from .parser import UsageError, parse


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        # Warnings wait until the end, so that bad input gives its one line alone.
        with warnings.catch_warnings(record=True) as caught:
            from .commands import run

            warnings.simplefilter("always", StimWarning)
            run(arguments)
    except (UsageError, ValueError, TypeError, OSError, MemoryError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        print("vip-stim: interrupted", file=sys.stderr)
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return 0


def _say(kind: str, message: object) -> None:
    print(f"vip-stim: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
