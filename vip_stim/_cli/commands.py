"""What each command does: read the files, call the package, write the result."""

import inspect
import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from .. import (
    CompletenessResult,
    DetectionResult,
    DiskResult,
    EpochsResult,
    MeasurementResult,
    Observation,
    ROCResult,
    combine_epochs,
)
from .._base.messages import reporting
from .._contrast.experiment import as_seed
from .._io.atomic import Writer, check_writable, write_all
from .._io.contents import kind_of, scan
from .._io.pixels import Grid, as_throughput, read_array
from .._io.results import Result
from .._io.sequence import ADISequence, argument, read_sequence
from .._io.tables import read_throughput, read_vector
from .._io.text import ANGLES, SPECTRUM, WAVELENGTHS, Quantity
from .._prepare.angles import looks_like_radians
from .._prepare.values import as_epoch, positive
from ..datasets import simulate_adi
from . import NUMBER_OR_UNIT
from .runs import ERRORS, RUN_FILES, in_folder, run_survey, whole_job

# Separation in pixels, theta and flux.
_DEMO_COMPANIONS = ((20, 40, 700), (30, 170, 200), (41, 290, 110))
_WRITING = ("command", "out", "overwrite", "figure_format")
_MEASURING = ("starphot", "transmission", "smear", "epoch", *ERRORS)
_READING = (
    *("angle_key", "angle_offset", "angle_sign", "flip", "column", "extension", "dq_bits"),
    *("crop", "cxy", "psf", "ref", "select"),
)
_VECTORS = {"wavelengths": WAVELENGTHS, "spectrum": SPECTRUM, "smear": ANGLES}


def run(arguments: Namespace) -> int:
    """Returns the exit status."""
    # What is left after these has the name of the function's argument.
    options = dict(vars(arguments))
    command, folder, overwrite, figure_format = map(options.pop, _WRITING)
    options["verbose"] = not options.pop("quiet")
    if command == "survey":
        return _survey(options, folder, figure_format, overwrite)
    if command == "detect" and not options["measure"]:
        for name in (name for name in _MEASURING if options.pop(name) is not None):
            raise ValueError(
                f"--{name.replace('_', '-')} acts only on a measurement; add --measure"
            )
    names = _FILES[command]
    # A measurement belongs to its detection, and goes when that is replaced.
    if command in ("demo", "detect") and (options.get("measure") or overwrite):
        names = names + MeasurementResult._names()
    writers: dict[str, Writer | None] = dict.fromkeys(names)
    _keep_epochs_apart(command, folder, names)
    check_writable(folder, writers, overwrite)
    with reporting(options["verbose"]):
        given = (
            load(options, needs_width=command not in ("run", "disk"))
            if "files" in options and command != "epochs"
            else options
        )
        for result in _JOBS[command](**given):
            writers |= result._named(None, figure_format)
    paths = write_all(folder, writers, overwrite)
    if options["verbose"]:
        print(
            f"Wrote {len(paths)} files to {folder}"
            if command in ("run", "epochs")
            else f"Wrote {', '.join(map(str, paths))}"
        )
    return 0


def _keep_epochs_apart(command: str, folder: Path, names: list[str]) -> None:
    """One night's measurement and a set of epochs each have an orbitize.csv."""
    others: list[type[Result]] = [EpochsResult] if "orbitize.csv" in names else []
    if command == "epochs":
        others = [DetectionResult, MeasurementResult]
    for other in others:
        if (folder / other._record_file()).exists():
            raise FileExistsError(
                f"{folder} holds {other._record_file()}; the results of epochs need a folder of "
                "their own, since one night's also have an orbitize.csv"
            )


def _observed(given: dict[str, Any]) -> tuple[Observation, dict[str, Any]]:
    """The observation, and the arguments that are not its own."""
    names = inspect.signature(Observation).parameters
    obs = Observation(**{name: value for name, value in given.items() if name in names})
    return obs, {name: value for name, value in given.items() if name not in names}


def _errors(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given.pop(name, None) or 0 for name in ERRORS}


def _detect(measure: bool, **given: Any) -> list[Result]:
    errors, (obs, options) = _errors(given), _observed(given)
    found = obs.detect(**options)
    if not measure:
        return [found]
    if options["verbose"]:
        print()
    points = found.candidates[~found.candidates["extended"]]
    return [found, obs.measure(points, **errors, verbose=options["verbose"])]


def _disk(**given: Any) -> list[Result]:
    obs, options = _observed(given)
    return [obs.image_disk(**options)]


def _completeness(**given: Any) -> list[Result]:
    obs, options = _observed(given)
    return [obs.contrast_curve(**options)]


def _roc(**given: Any) -> list[Result]:
    obs, options = _observed(given)
    return [obs.roc(**options)]


def _run(verbose: bool, **given: Any) -> list[Result]:
    errors, (obs, options) = _errors(given), _observed(given)
    return whole_job(obs, partial(print, flush=True) if verbose else str, **options, **errors)


def _epochs(
    files: list[Path], star_mass: float, fap: float, seed: int, verbose: bool, **star: Any
) -> list[Result]:
    result = combine_epochs(files, star_of(**star), star_mass, fap=fap, seed=as_seed(seed))
    result._announce(False, verbose)
    return [result]


def _survey(options: dict[str, Any], folder: Path, figure_format: str, overwrite: bool) -> int:
    stars, nproc, verbose = (options.pop(name) for name in ("files", "nproc", "verbose"))
    job = {"fap": options.pop("fap"), "seed": options.pop("seed"), **_errors(options)}
    read = partial(_read_star, options, options.pop("angles"))
    fared = run_survey(read, stars, folder, job, figure_format, overwrite, nproc, verbose)
    return int((fared["status"] == "failed").any())


def _read_star(options: dict[str, Any], angles: str | None, path: Path) -> Observation:
    files = [path] if angles is None else [path, in_folder(path, angles)]
    own = {"files": files, "psf": in_folder(path, options["psf"]), "verbose": False}
    return _observed(load(options | own, needs_width=False))[0]


def _demo(seed: int, verbose: bool, **options: Any) -> list[Result]:
    data = simulate_adi(companions=_DEMO_COMPANIONS, seed=seed)
    if verbose:
        print(f"Simulated {len(data.cube)} frames with these companions:")
        print(data.companions.round(2).to_string(index=False), end="\n\n")
        if options["method"] == "whitened":
            print(
                'This uses method "whitened", which goes deepest; "stim" is the paper\'s map, '
                "and the other commands' default for --method."
            )
    obs = Observation(data.cube, data.angle_list, data.fwhm, data.psf_template, plsc=data.plsc)
    return [obs.detect(verbose=verbose, **options)]


_JOBS: dict[str, Any] = {
    "demo": _demo,
    "run": _run,
    "epochs": _epochs,
    "detect": _detect,
    "disk": _disk,
    "roc": _roc,
    "completeness": _completeness,
}
_FILES = {
    "demo": DetectionResult._names(),
    "run": RUN_FILES,
    "epochs": EpochsResult._names(),
    "detect": DetectionResult._names(),
    "disk": DiskResult._names(),
    "roc": ROCResult._names(),
    "completeness": CompletenessResult._names(),
}


def load(flags: dict[str, Any], needs_width: bool) -> dict[str, Any]:
    """`Observation`'s arguments and its job's. Unless it `needs_width`, the speckles give that."""
    options, files = dict(flags), {}
    if needs_width and options["fwhm"] is None and options["psf"] is None:
        raise ValueError("give --fwhm, or --psf to measure it from")
    if options.get("ncomp") and len(options["ncomp"]) == 1:
        (options["ncomp"],) = options["ncomp"]
    if (numbers := options.get("remove")) is not None:
        if len(numbers) % 2:
            raise ValueError(f"--remove takes pairs of x and y, not {len(numbers)} number(s)")
        options["remove"] = np.reshape(numbers, (-1, 2)) if numbers else True
    for name, quantity in _VECTORS.items():
        if words := options.pop(name, None):
            with argument(name):
                options[name] = _numbers(words, quantity)
                if options[name] is None:
                    files[name] = Path(words[0])
                    kind_of(files[name])  # a wrong name is told before the frames are read
    for name in ("mask", "transmission"):
        if (word := options.get(name)) is not None:
            try:
                options[name] = float(word)
            except (ValueError, TypeError):
                files[name] = Path(word)
                with argument(name):
                    kind_of(files[name])

    cube = list(options.pop("files"))
    with argument("angles"):
        has_angles = _ends_with_angles(cube, options["angle_key"], options["column"])
    angles = cube.pop() if has_angles else None
    reading = {name: options.pop(name) for name in _READING}
    reading["select"] = _selection(reading["select"] or [])
    reading["flip"] = reading["flip"] != "none" and reading["flip"]
    shared: Any = {name: options.get(name) for name in ("fwhm", "plsc", "verbose")}
    data = read_sequence(cube, angles, **shared, **reading)
    options |= {"cube": data.cube, "psf_template": data.psf_template}
    # Their unit is settled by now, and small ones must not be doubted again.
    small = looks_like_radians(data.angle_list)
    options["angle_list"] = data.angle_list * units.deg if small else data.angle_list
    options["cube_ref"] = data.cube_ref
    if "plsc" in options:
        options["plsc"] = data.plsc
    if "whitened" in options.get("methods", [options.get("method", "whitened")]):
        options.setdefault("wavelengths", data.wavelengths)
    if data.inputs["cxy"] is not None:
        options["cxy"] = data.cxy or (data.cube.shape[-1] // 2, data.cube.shape[-2] // 2)
    for name, path in files.items():
        with argument(name):
            options[name] = _read_for(data, name, path)
    if "transmission" in options and options["transmission"] is None:
        options["transmission"] = data.transmission
    if (epoch := options.pop("epoch", None)) is not None:
        if data.plsc is None:
            raise ValueError("--epoch is for orbitize.csv, which needs --plsc too")
        data.inputs["epoch"] = as_epoch(epoch)
        data.inputs["sources"].pop("epoch", None)
    inputs = data.inputs | {name: str(path) for name, path in files.items()}
    return options | {"inputs": inputs, "epoch": inputs["epoch"]}


def star_of(
    ra: str, dec: str, pm: list[float], distance: float | None, parallax: float | None
) -> Any:
    """The target of several epochs, as a ``SkyCoord``."""
    from astropy.coordinates import Angle, SkyCoord

    if (distance is None) == (parallax is None):
        raise ValueError(
            "give the star's --distance in parsecs or its --parallax in mas: one of them"
        )
    if parallax is not None:
        distance = 1000 / positive(parallax, "--parallax")
    if not np.isfinite(pm).all():
        raise ValueError(f"--pm must be two finite numbers, not {pm}")
    place = []
    for flag, word, least, most in (("--ra", ra, 0, 360), ("--dec", dec, -90, 90)):
        in_hours = flag == "--ra" and re.search(r"\d[:\s]+\d", word)
        try:
            angle = Angle(word, "hourangle" if in_hours else "deg").to("deg")
        except (ValueError, units.UnitsError):
            angle = None
        if angle is None or not least <= angle.value <= most:
            raise ValueError(
                f"{flag} must be from {least} to {most} degrees, as a number or with colons, "
                f"not {word!r}"
            )
        place.append(angle)
    east, north = pm * units.mas / units.yr
    parsecs = positive(distance, "--distance") * units.pc
    return SkyCoord(*place, distance=parsecs, pm_ra_cosdec=east, pm_dec=north)


def _read_for(data: ADISequence, name: str, path: Path) -> Any:
    """An option's file. A map like the files' frames is brought to the sequence's pixels."""
    if name in _VECTORS:
        *channels, frames, _, _ = data.cube.shape
        return read_vector(path, _VECTORS[name], count=frames if name == "smear" else sum(channels))
    images = [] if kind_of(path) == "text" else scan(path).images
    if name == "transmission" and not any(len(i.shape) > 1 and min(i.shape) > 2 for i in images):
        return read_throughput(path, data.plsc)
    image, grid = read_array(path), Grid.of(data.inputs)
    if image.shape != data.inputs["frame_shape"]:
        return image
    if grid.distortion is None:
        return grid.place(image, fill=0)
    if name == "mask":
        return grid.place(np.nan_to_num(image) != 0, fill=0) > 0.5
    # One that is no throughput is left as it is, for the job to refuse.
    is_valid = (np.abs(np.nan_to_num(image) - 0.5) <= 0.51).all()
    return as_throughput(grid.place(np.nan_to_num(image))) if is_valid else image


def _selection(words: list[str]) -> dict[str, Any]:
    """A keyword that is given twice may have either value."""
    select: dict[str, list[str]] = {}
    for word in words:
        key, is_pair, value = word.partition("=")
        if not (is_pair and key.strip()):
            raise ValueError(f"--select takes KEY=VALUE, such as FILTER=F444W, not {word!r}")
        select.setdefault(key.strip().upper(), []).append(value.strip())
    return {key: found if len(found) > 1 else found[0] for key, found in select.items()}


def _ends_with_angles(files: list[Path], angle_key: str | None, column: str | None) -> bool:
    """The last file is the angles', unless it holds more frames."""
    *others, last = files
    is_pattern = not last.exists() and re.search(r"[*?[]", str(last))
    if not others or (angle_key and len(others) > 1) or last.is_dir() or is_pattern:
        return False
    if column or last in others or kind_of(last) == "text":
        return True
    # A table of angles may be stored as an image, but a narrow one.
    if not any(len(i.shape) > 1 and min(i.shape[-2:]) > 8 for i in scan(last).images):
        return True
    if angle_key or len(others) > 1:
        return False
    try:
        read_vector(last, ANGLES)
    except ValueError:
        return others[0].is_file() and kind_of(others[0]) == "text"  # the two are swapped
    return True


def _numbers(words: list[str], quantity: Quantity) -> Any:
    """Numbers such as ``1.6 2.2``, ``1.6 2.2 um`` or ``950nm 1.6um``; None for a file's name."""
    matches = [match for word in words if (match := NUMBER_OR_UNIT.fullmatch(word))]
    if len(matches) < len(words) or not any(match[1] for match in matches):
        if len(words) > 1:
            raise ValueError(f"give numbers or one file, not {' '.join(words)[:60]!r}")
        return None
    numbers, found, unit = [], [], None
    for match in reversed(matches):  # a unit holds for the numbers before it
        if match[3] and not (unit := quantity.unit_in(match[3])):
            raise ValueError(f"these numbers take no unit, such as {match[3]!r}")
        if match[1]:
            numbers.append(float(match[1]))
            found.append(unit)
    if unit is None:
        return np.array(numbers[::-1])
    if None in found:
        raise ValueError("the last number has no unit, though others have")
    return units.Quantity([*map(units.Quantity, numbers, found)][::-1])
