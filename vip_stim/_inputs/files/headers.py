"""Angles and times from the frames' headers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._base.warnings import AngleWarning, warn
from .contents import Image, few
from .storage import reading

_ANGLE_NAME = re.compile(r"PARA|ANG|(?<![A-Z])PA(?![A-Z])|ROT|ROLL|ORIENT")
_TIMES = ("MJD-OBS", "MJD_OBS", "MJD", "MJD-AVG", "MJD-BEG", "EXPSTART", "JD")
_CLOCKS = ("TIME-OBS", "UTC", "UT", "UTSTART")


def header_angles(images: Sequence[Image], key: str) -> Array:
    """One angle an image, from a keyword or, for "wcs", from the orientation."""
    if not isinstance(key, str) or not key.strip() or re.search(r"[*?]|\.\.\.", key):
        raise ValueError(f"angle_key must be one header keyword, or 'wcs', not {key!r}")
    key = " ".join(key.upper().split())
    if key == "WCS":
        return _wcs_angles(images)
    found = [image.get(key, image.get(key.replace(".", " "))) for image in images]
    if all(value is None for value in found):
        raise ValueError(f"{images[0]} has no keyword {key}{suggestions(images)}")
    for image, value in zip(images, found, strict=True):
        if value is None:
            raise ValueError(f"{image} has no keyword {key}")
        if not np.isfinite(_number(value)):
            raise ValueError(f"{key} is {value!r} in {image}, which is not an angle")
    return np.array([_number(value) for value in found])


def suggestions(images: Sequence[Image]) -> str:
    """The end of a message, with the keywords that vary like angles."""
    found = []
    for key in dict.fromkeys(key for header in images[0].headers for key in header):
        with reading(images[0].path):
            raw = [image.get(key) for image in images]
        series = np.array([_number(value) for value in raw])
        if len(series) < 2 or not (np.abs(series) <= 720).all():
            continue
        steps = np.diff(np.unwrap(series, period=360))
        is_named = bool(_ANGLE_NAME.search(key.upper()))
        is_steady = (steps >= 0).all() or (steps <= 0).all()
        is_whole = all(isinstance(value, int) for value in raw)
        is_count = is_whole and (np.abs(steps).max() <= 1 or key.endswith(("NO", "NUM", "VER")))
        if steps.any() and (is_named or (is_steady and not is_count and abs(steps.sum()) >= 1)):
            found.append((not is_named, -abs(steps.sum()), key, series))
    names = [f"{key} ({s[0]:.1f} to {s[-1]:.1f})" for *_, key, s in sorted(found)]
    turns = [_orientation(image) for image in images]
    if None not in turns and len(set(turns)) > 1:
        names.insert(sum(not unnamed for unnamed, *_ in found[:4]), "wcs")
    if names:
        return f"; these vary like angles: {few(names, 7)}"
    return "; no keyword varies like an angle" if len(images) > 1 else ""


def _number(value: Any) -> float:
    try:
        return np.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return np.nan


def _orientation(image: Image) -> tuple[float, bool] | None:
    """The position angle of the +y axis, and whether east is clockwise from north."""

    def matrix(prefix: str, default: Array) -> Array | None:
        keys = [f"{prefix}{i}_{j}" for i in (1, 2) for j in (1, 2)]
        if all(image.get(key) is None for key in keys):
            return None
        cells = [_number(image.get(*pair)) for pair in zip(keys, default.flat, strict=True)]
        return np.reshape(cells, (2, 2))

    steps = np.diag([_number(image.get(f"CDELT{i}", 1)) for i in (1, 2)])
    pc, cd = matrix("PC", np.eye(2)), matrix("CD", np.zeros((2, 2)))
    if pc is not None:
        cd = steps @ pc
    elif cd is None:
        turn = np.deg2rad(_number(image.get("CROTA2", None if image.get("CDELT1") is None else 0)))
        cd = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ steps
    axis = str(image.get("CTYPE1", "RA")).upper()
    east, north = cd[::-1] if axis.startswith("DEC") else cd
    area = east[0] * north[1] - east[1] * north[0]
    if not axis.startswith(("RA", "DEC")) or not abs(area) > 0:
        return None
    return float(np.rad2deg(np.arctan2(east[1], north[1])) % 360), bool(area > 0)


def _wcs_angles(images: Sequence[Image]) -> Array:
    found = []
    for image in images:
        turn = _orientation(image)
        if turn is None:
            raise ValueError(f"{image} has no WCS in RA and Dec: no CD or PC matrix, nor CROTA2")
        found.append(turn)
        if turn[1] != found[0][1]:
            raise ValueError(f"the WCS of {image} is the mirror image of that of {images[0]}")
    angles = np.array([angle for angle, _ in found])
    if not found[0][1]:
        return angles
    warn(
        f"the WCS of {images[0]} is mirrored. North is put up, but east is then to the right, so "
        "a source's true position angle is 360° less the one listed",
        AngleWarning,
    )
    return -angles % 360


def warn_if_mirrored(image: Image) -> None:
    """For angles that do not come from the WCS."""
    turn = _orientation(image) if image.get("CTYPE1") else None
    if turn and turn[1]:
        warn(
            f"the WCS of {image} is mirrored. If it is right, angles measured on the sky turn "
            "these frames the wrong way, and position angles run backwards; flip the frames in x",
            AngleWarning,
        )


def warn_if_out_of_time(images: Sequence[Image]) -> None:
    clocks = [(key, [_number(image.get(key)) for image in images]) for key in _TIMES]
    usable: list[tuple[str, list[Any]]] = [c for c in clocks if np.isfinite(c[1]).all()]
    dates = [str(image.get("DATE-OBS", "")) for image in images]
    if all(re.match(r"\d{4}-", date) for date in dates):
        hours = [next(filter(None, map(image.get, _CLOCKS)), "") for image in images]
        usable.append(("DATE-OBS", [_moment(*pair) for pair in zip(dates, hours, strict=True)]))
    for key, times in usable:
        for i in range(1, len(times)):
            if times[i] < times[i - 1]:
                warn(
                    f"{images[i]} is read after {images[i - 1]} but was taken before it ({key}); "
                    "check that the angles are in the order of the files' names",
                    AngleWarning,
                )
                return


def _moment(date: str, hour: object) -> list[float]:
    return [float(part) for part in re.findall(r"\d+\.?\d*", f"{date} {hour}")]
