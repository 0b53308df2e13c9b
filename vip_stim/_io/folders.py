"""From a file, a folder, a pattern or a list to one sequence's files, and its references'."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.messages import StimWarning, ignoring, progress, warn
from .._base.types import Files
from . import instruments
from .backgrounds import without_background
from .contents import Contents, Image, as_key, few, number, scan
from .files import kind_of
from .headers import orientation_at
from .layout import Layout, data_images, describe, lay_out

Scans = Sequence[Contents]

_PACKED = re.compile(r"\.(gz|bz2|xz|fz)$", re.IGNORECASE)
_SUFFIXES = (".fits", ".fit", ".fts", ".npy")
_ANCILLARY = re.compile(
    r"(?:.*[._-])?(?:mask|bpm|bad_?pix(?:els?)?(?:_?map)?|dq|err(?:ors?)?|sigma|unc(?:ertainty)?"
    r"|(?:i|inv_?)?var(?:iance)?|wht|weights?)[._-]?(\d*)"
)
_REMOVED = "removed.fits"
_RECORDS = {_REMOVED: "measurement.json"}
_RECORDS |= {
    f"{name}.fits": f"{name}.json" for name in ("completeness", "disk", "disk_fit", "epochs")
}
_MASKS = "masks and other products"
_SAME_SCALE = 0.01
_SAME_POINTING = 0.05  # degrees; no nod or dither is as wide


class Folder(NamedTuple):
    science: Layout
    references: Layout | None
    masks: dict[Path, Image]  # the coronagraph's throughput, by the file that it lies beside
    passed_over: dict[str, list[Path]]  # by the reason
    reordered: bool  # the caller's list had another order


class _Listing(NamedTuple):
    files: list[Contents]
    passed_over: list[Path]
    reordered: bool


def sort_folder(
    cube: Files,
    ref: Files | Literal[False] | None,
    others: Sequence[Path],
    select: Mapping[str, Any],
    **reading: Any,
) -> Folder:
    """`ref` names the references' files; or is None for those marked so, or False for none."""
    named = _list_files(ref, others).files if ref else []
    listing = _list_files(cube, [*others, *(file.path for file in named)])
    reasons = _reasons_to_pass_over(listing.files) | _reasons_to_pass_over(named, True)
    files, named = ([f for f in some if f.path not in reasons] for some in (listing.files, named))
    chosen = _selected(files, select)
    science = [file for file in chosen if not _is_reference(file)] or chosen
    _require_one_sequence(science, select)

    marked = [file for file in files if _is_reference(file) and file not in science]
    if ref is not None:
        reasons |= {file.path: "references, as ref names others" for file in marked}
    if ref is not None or set(instruments.REFERENCE_KEYS) & set(map(as_key, select)):
        marked = []
    references = _alike(named or marked, science[0], select)
    if named and not references:
        key, by_value = _difference([science[0], _selected(named, select, False)[0]]) or ("", {})
        raise ValueError(f"no reference has the target's setup: {key} is {_listed(by_value)}")

    masks = {file.path: mask for file in science if (mask := _mask_beside(file))}
    skies = [file for file in listing.files if reasons.get(file.path) == "backgrounds"]
    skies = _alike(skies, science[0], {})
    used = {one.path for one in (*science, *references)}
    passed = defaultdict(list)
    apart = {path.resolve() for path in (*others, *reasons, *(file.path for file in named))}
    for path in listing.passed_over:
        if path.resolve() not in apart:
            passed["without frames"].append(path)
    used |= {mask.path for mask in masks.values()}
    otherwise = "not selected" if select else "references in another setup"
    for path in dict.fromkeys([*(file.path for file in (*files, *named)), *reasons]):
        if path not in used:
            passed[reasons.get(path, otherwise)].append(path)

    with_others = bool(references) or ref is False or len(listing.files) > 1
    layout = lay_out(science, with_others=with_others, **reading)
    library = lay_out(references, with_others=True, **reading) if references else None
    if library and library.frame != layout.frame:
        raise ValueError(
            f"the reference {library.images[0]} has frames of {describe(library.frame)}, but "
            f"{layout.images[0]} has {describe(layout.frame)}"
        )
    own, others_own = ([f for f in skies if _is_reference(f) == kind] for kind in (False, True))
    layout = without_background(layout, own or skies, **reading)
    library = library and without_background(library, others_own or skies, **reading)
    if any(part.background is not None for part in layout.parts):
        passed["backgrounds, after subtracting them"] = passed.pop("backgrounds")
    return Folder(layout, library, masks, dict(passed), listing.reordered)


def natural(name: object) -> list[Any]:
    """A key that sorts frame_2 before frame_10."""
    pieces = re.split(r"(\d+)", str(name).casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _list_files(cube: Files, others: Sequence[Path] = ()) -> _Listing:
    """`others` are the job's other files, which may lie among the frames."""
    names = [cube] if isinstance(cube, str | os.PathLike) else cube
    names = list(names) if isinstance(names, Iterable) else [names]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        given_kind = f"a {type(cube).__name__} of other things" if names else "an empty list"
        raise TypeError(
            f"cube and ref must name a file, a folder, a pattern or several, not {given_kind}"
        )
    given = [Path(name).expanduser() for name in names]
    if len(given) == 1 and given[0].is_file():
        return _Listing([scan(given[0])], [], False)

    # Beside files, a folder is what the shell's * also matched.
    enter = not any(path.is_file() for path in given)
    paths = [path for name in given for path in _expanded(name, enter)]
    paths.sort(key=lambda path: (natural(path.absolute()), path))
    apart = {path.resolve() for path in others}
    wanted = [path for path in paths if path.resolve() not in apart and _may_hold_frames(path)]
    scans = (scan(path) for path in wanted)
    files = [file for file in progress(scans, len(wanted), "opening") if _has_frames(file)]
    # Cubes without their companions are frames too, if nothing else was asked for.
    if not all(file.path.name == _REMOVED for file in files):
        files = [file for file in files if not _is_result(file)]
    if not files:
        raise ValueError(f"there is no FITS or .npy image in {few(given)}")
    files = [file for file in files if file.images[0].headers] or files  # FITS before .npy
    kept = [file.path for file in files]
    counts = Counter(_PACKED.sub("", str(path.resolve())) for path in kept)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"{twice[0]} is there twice, perhaps once compressed; keep one")
    used = set(kept)
    listed = [path for path in given if path in used]
    reordered = len(listed) == len(kept) and listed != kept
    return _Listing(files, [path for path in paths if path not in used], reordered)


def _expanded(name: Path, enter: bool) -> list[Path]:
    if name.is_dir() and enter:
        return [path for path in name.iterdir() if not path.name.startswith(".")]
    if name.exists():
        return [name]
    # Path.glob takes no absolute pattern.
    if matches := glob.glob(str(name), recursive=True):  # noqa: PTH207
        return [Path(match) for match in matches]
    is_pattern = re.search(r"[*?[]", str(name))
    raise FileNotFoundError(f"{name} {'matches no file' if is_pattern else 'does not exist'}")


def _may_hold_frames(path: Path) -> bool:
    """A file that is named as an image counts even if it is damaged, so that it is reported."""
    if path.is_dir():
        return False
    if _PACKED.sub("", path.name).lower().endswith(_SUFFIXES):
        return True
    try:
        # A copy such as frame.fits.bak or frame.fits~ would count its frame twice.
        is_copy = any(suffix in path.name.lower() for suffix in _SUFFIXES)
        return not is_copy and kind_of(path) != "text"
    except (ValueError, OSError):
        return False


def _has_frames(file: Contents) -> bool:
    """Tables and vectors hold none."""
    if not file.images and not file.tables:
        raise ValueError(f"{file.path} is truncated or damaged (it has a header and no data)")
    return any(len(image.shape) > 1 for image in file.images)


def _is_result(file: Contents) -> bool:
    """This package's files say so. Earlier releases' are known by the record beside them."""
    record = _RECORDS.get(file.path.name)
    has_record = record is not None and file.path.with_name(record).is_file()
    return has_record or file.images[0].get("STIMFMT") is not None


def _stem(path: Path) -> str:
    return _PACKED.sub("", path.name).lower().rsplit(".", 1)[0]


def _reasons_to_pass_over(files: Scans, are_references: bool = False) -> dict[Path, str]:
    """For the files that are no frames of a star, unless there are no others."""
    reasons, exposures, guessed = {}, defaultdict(list), set()
    stems = {_stem(file.path) for file in files}
    names = [_ANCILLARY.fullmatch(_stem(file.path)) for file in files]
    # "star_mask_001" is a frame taken with the mask, unless another file has its number.
    numbers = {
        n
        for f, name in zip(files, names, strict=True)
        if not name
        for n in natural(_stem(f.path))[1::2]
    }
    is_beside = all(int(name[1]) in numbers for name in names if name and name[1])
    for file, ancillary in zip(files, names, strict=True):
        image, name = _image(file), _stem(file.path)
        known = instruments.instrument_of(image)
        kinds = [k for k, marks in known.no_star.items() if instruments.has_marks(image, marks)]
        if (
            name.endswith(instruments.TRANSMISSION_SUFFIX)
            or (known.products and re.fullmatch(rf".*_({known.products})", name))
            or not data_images(file)
        ):
            reasons[file.path] = _MASKS
        elif ancillary and (is_beside or not ancillary[1]):
            reasons[file.path] = _MASKS
            # One that only adds a word to another file's name is surely that file's.
            if re.sub(r"[._-][^._-]*$", "", name) not in stems:
                guessed.add(file.path)
        elif kinds:
            reasons[file.path] = kinds[0]
        elif (match := re.fullmatch(r"(.*?)(?:_[aco]\d{3,4})?_([a-z]+)", name)) and (
            match[2] in known.stages
        ):
            exposures[match[1]].append((known.stages.index(match[2]), file.path))
    for stages in exposures.values():
        reasons |= {path: "earlier stages" for stage, path in stages if stage < max(stages)[0]}
    # If only references are left, "star_mask" was the target behind a coronagraph.
    left = [file for file in files if file.path not in reasons]
    if left and all(map(_is_reference, left)) and not are_references:
        return {path: reason for path, reason in reasons.items() if path not in guessed}
    if left:
        return reasons
    masks = [path for path in reasons if _stem(path).endswith(instruments.TRANSMISSION_SUFFIX)]
    if files and len(masks) == len(files):
        raise ValueError(f"{masks[0]} is a coronagraph's transmission; give the frames beside it")
    return dict.fromkeys(masks, _MASKS)


def _mask_beside(file: Contents) -> Image | None:
    name = _PACKED.sub("", file.path.name)
    name = Path(name).stem + instruments.TRANSMISSION_SUFFIX + Path(name).suffix
    for path in (file.path.with_name(name + end) for end in ("", ".gz", ".bz2", ".xz", ".fz")):
        if path.is_file() and (mask := scan(path)).images:
            return _image(mask)
    return None


def _alike(files: Scans, science: Contents, select: Mapping[str, Any]) -> list[Contents]:
    """`select` narrows references only by the keywords in which some of them match it."""
    narrowing = {k: v for k, v in select.items() if as_key(k) not in instruments.TARGET_KEYS}
    files = [file for file in files if not _difference([science, file])]
    return _selected(files, narrowing, is_strict=False)


def _selected(files: Scans, select: Mapping[str, Any], is_strict: bool = True) -> list[Contents]:
    """Unless it `is_strict`, a keyword that no file matches is ignored."""
    kept = list(files)
    for key, wanted in select.items():
        options = {_plain(one) for one in np.ravel(np.array(wanted, object))}
        stated = [_value(file, as_key(key)) for file in kept]
        matching = [f for f, value in zip(kept, stated, strict=True) if _plain(value) in options]
        if not matching and is_strict:
            seen = few([repr(value) for value in dict.fromkeys(stated) if value is not None], 6)
            raise ValueError(
                f"no file has {key} = {wanted!r}; "
                + (f"its values are {seen}" if seen else "none has that keyword")
            )
        kept = matching or kept
    return kept


def _difference(files: Scans) -> tuple[str, dict[Any, Contents]] | None:
    """The first keyword of the setup in which the files differ, with a file for each value."""
    if len(files) < 2:
        return None
    for key in instruments.SETUP_KEYS:
        if len(by_value := _values(files, key)) > 1:
            return key, by_value
    scales = {key: _values(files, key) for key in (*instruments.SCALE_KEYS, "LAM_MIN", "CRVAL3")}
    orientations = ((orientation_at(_image(f)), f) for f in files if _value(f, "CTYPE1"))
    scales["the WCS's pixel scale"] = {
        float(f"{s.scale:.4g}"): f for s, f in orientations if s and s.scale
    }
    for key, by_value in scales.items():
        sizes = [abs(size) for size in map(number, by_value) if np.isfinite(size)]
        if sizes and max(sizes) > (1 + _SAME_SCALE) * min(sizes):
            return key, by_value
    return None


def _require_one_sequence(files: Scans, select: Mapping[str, Any]) -> None:
    """One setup, one target and one kind of exposure, unless `select` asks for several kinds."""
    if difference := _difference(files):
        raise _mixed(*difference)
    targets: dict[Any, tuple[str, Any, Contents]] = {}
    for file in files:
        if named := first_of(_image(file), instruments.TARGET_KEYS):
            targets.setdefault(_plain(named[1]), (*named, file))
    keys = {key: _values(files, key) for key, *_ in targets.values()}
    # A name that all the files have under one keyword outweighs the others' spellings of it.
    is_shared = any(len({_plain(_value(f, key)) for f in files}) == 1 for key in keys)
    # An OBJECT that is another in every file is an observer's note, such as "frame 3".
    is_note = list(keys) == ["OBJECT"] and len(targets) == len(files) > 2
    if len(targets) > 1 and not (is_shared or is_note):
        raise _mixed(next(iter(keys)), {value: file for _, value, file in targets.values()})
    for key in instruments.ROLE_KEYS:
        if len(by_value := _values(files, key)) > 1 and key not in map(as_key, select):
            raise _mixed(key, by_value)
    _warn_of_pointings(files)


def _warn_of_pointings(files: Scans) -> None:
    """Where no name tells two stars apart, their coordinates do."""
    for keys in (*instruments.POINTING_KEYS, ("CRVAL1", "CRVAL2")):
        ra, dec = np.array([[_degrees(_value(f, k), k == keys[0]) for f in files] for k in keys])
        if np.isfinite(ra + dec).all() and (
            keys[0] != "CRVAL1" or orientation_at(_image(files[0]))
        ):
            east = ((ra - ra[0] + 180) % 360 - 180) * np.cos(np.deg2rad(dec))
            if (apart := np.hypot(east, dec - dec[0])).max() > _SAME_POINTING:
                warn(
                    f"by {' and '.join(keys)}, {files[int(apart.argmax())].path.name} points "
                    f"{apart.max():.3g}° away from {files[0].path.name}, yet they are joined as "
                    "one target; name a reference star's files with ref (--ref)",
                    StimWarning,
                )
            return


def _degrees(value: object, is_ra: bool) -> float:
    if re.search(r"\d[: ]\d", str(value)):
        from astropy.coordinates import Angle

        with suppress(ValueError), ignoring(module="astropy"):  # it warns of 60 seconds
            return float(Angle(value, "hourangle" if is_ra else "deg").deg)
    return number(value)


def first_of(image: Image, keys: Iterable[str]) -> tuple[str, Any] | None:
    """The first of these keywords that says something, and its value."""
    return next(((key, image.get(key)) for key in keys if _is_stated(image.get(key))), None)


def _listed(by_value: Mapping[Any, Contents]) -> str:
    return few([f"{value!r} in {file.path.name}" for value, file in by_value.items()], 6)


def _mixed(key: str, by_value: Mapping[Any, Contents]) -> ValueError:
    example = f"--select '{key}={next(iter(by_value))}'" if key.isupper() else "--select KEY=VALUE"
    return ValueError(
        f"the files are not one sequence: {key} is {_listed(by_value)}; choose some with select= "
        f"({example})"
    )


def _image(file: Contents) -> Image:
    """The one whose headers speak for the file."""
    return (data_images(file) or file.images)[0]


def _value(file: Contents, key: str) -> Any:
    image = _image(file)
    return image.get(key, image.get(key.replace(".", " ")))


def _values(files: Scans, key: str) -> dict[Any, Contents]:
    by_value: dict[Any, tuple[Any, Contents]] = {}
    for file in files:
        if _is_stated(value := _value(file, key)):
            by_value.setdefault(_plain(value), (value, file))
    return dict(by_value.values())


def _is_stated(value: object) -> bool:
    return _plain(value) not in ("", "none", "unknown")


def _is_reference(file: Contents) -> bool:
    return any(_plain(_value(file, key)) in ("t", 1) for key in instruments.REFERENCE_KEYS)


def _plain(value: object) -> Any:
    """So that "kap And" is "KAP_AND", "001" is 1, and "true" is T."""
    if np.isfinite(numeric := number(value)):
        return numeric
    text = re.sub(r"[\s_-]", "", str(value)).casefold()
    return {"true": "t", "false": "f"}.get(text, text)
