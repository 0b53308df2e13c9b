"""What a star's results were made from, so that a second start skips only what is the same."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .._io.atomic import write_all
from .._version import __version__
from .stars import FILES, Target

RECORD = "star.json"


def origin_of(star: Target) -> dict[str, Any]:
    """Files count by their contents, so a survey can be moved, and a file replaced is noticed."""
    options = {
        name: _digest(value)
        for name, value in sorted(star.options.items())
        if _is_given(name, value)
    }
    return {"version": __version__, "files": _digest(star.path), **options}


def read_record(folder: Path) -> dict[str, Any] | None:
    """With its ``origin``; and its ``messages``, once all its results are there."""
    try:
        return dict(json.loads((folder / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def write_record(folder: Path, **record: Any) -> None:
    words = json.dumps(record, indent=1) + "\n"
    write_all(folder, {RECORD: lambda path: path.write_text(words, "ascii")}, overwrite=True)


def differences(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    for name in sorted(before.keys() | now.keys()):
        if (old := before.get(name)) != (new := now.get(name)):
            is_file = name in ("files", *FILES)
            yield f"other {name}" if is_file else f"{name}={old}, not {new}"


def _is_given(name: str, value: Any) -> bool:
    """A flag's default is the same as none."""
    defaults = {"register": True, "select": {}, "angle_offset": 0}
    default = defaults.get(name, 0 if name.endswith("_error") and name != "cxy_error" else None)
    return np.ndim(value) > 0 or bool(value != default)


def _digest(value: Any) -> Any:
    if isinstance(value, Path):
        if value.is_dir():
            paths = sorted(value.glob("[!.]*"))
        else:  # a file, or a pattern
            paths = [value] if value.exists() else sorted(value.parent.glob(value.name))
        return joblib.hash([(path.name, _contents(path)) for path in paths if path.is_file()])
    if isinstance(value, list) and all(isinstance(one, Path) for one in value):
        return [_digest(one) for one in value]
    if isinstance(value, str | bool | dict) or value is None:
        return str(value)
    numbers, unit = np.squeeze(np.asarray(value, float)), str(getattr(value, "unit", ""))
    return numbers.tolist() if numbers.size < 3 and not unit else joblib.hash((numbers, unit))


def _contents(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()
