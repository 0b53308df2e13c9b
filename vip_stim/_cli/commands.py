"""What each command does: read the files, call the package, write the result."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._base.messages import StimWarning, reporting, warn
from .._contrast.results import CompletenessResult, ROCResult
from .._detection.result import DetectionResult
from .._disks.model_result import DiskFit
from .._disks.result import DiskResult
from .._epochs import combine_epochs
from .._epochs.result import EpochsResult
from .._io.atomic import Writer, check_writable, write_all
from .._io.frames import frames_writers
from .._io.results import Result
from .._photometry.result import MeasurementResult
from .._prepare.values import as_seed
from ..datasets import simulate_adi
from ..observation import READ_OPTIONS, Observation
from .runs import ERRORS, RUN_FILES, whole_job
from .stars import is_table, stars_at_a_time, stars_of
from .surveys import run_survey
from .words import as_options, cube_and_angles, star_of

# Separation in pixels, theta and flux.
_DEMO_COMPANIONS = ((20, 40, 700), (30, 170, 200), (41, 290, 110))
_WRITING = ("command", "out", "overwrite", "figure_format")


def run(arguments: Namespace) -> int:
    """Returns the exit status."""
    # What is left after these has the name of the function's argument.
    options = dict(vars(arguments))
    command, folder, overwrite, figure_format = map(options.pop, _WRITING)
    options["verbose"] = not options.pop("quiet")
    if command == "survey":
        return _survey(options, folder, figure_format, overwrite)
    names = _FILES[command]
    # A measurement belongs to its detection, and goes when that is replaced.
    if command in ("demo", "detect") and (options.get("measure") or overwrite):
        names = names + MeasurementResult._names()
    if command == "disk" and (options["fit"] or overwrite):  # likewise a disk's model
        names = names + DiskFit._names()
    writers: dict[str, Writer | None] = dict.fromkeys(names)
    _keep_epochs_apart(command, folder, names)
    check_writable(folder, writers, overwrite)
    with reporting(options["verbose"]):
        if command not in ("demo", "epochs"):
            obs, options = _read(options)
            options["obs"] = obs
        for result in _JOBS[command](**options):
            writers |= result._named(None, figure_format)
    if command == "run":
        writers |= frames_writers(obs.frames, figure_format)
    paths = write_all(folder, writers, overwrite)
    if options["verbose"]:
        print(
            f"Wrote {len(paths)} files to {folder}"
            if command in ("run", "epochs")
            else f"Wrote {', '.join(map(str, paths))}"
        )
    return 0


def _read(flags: dict[str, Any]) -> tuple[Observation, dict[str, Any]]:
    """With the options that are left for the job."""
    options = as_options(flags)
    files = cube_and_angles(options.pop("files"), options["angle_key"], options["column"])
    facts = {name: options.pop(name) for name in options.keys() & READ_OPTIONS - {"verbose"}}
    nproc = facts.pop("nproc")
    obs = Observation.read(
        *files, **facts, nproc=1 if nproc is None else nproc, verbose=options["verbose"]
    )
    return obs._on_all_cores() if nproc is None else obs, options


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


def _detect(obs: Observation, measure: bool, seed: int, **options: Any) -> list[Result]:
    """A search draws no random numbers, so `seed` is only there for `run`'s flags to serve."""
    errors = _errors(options, is_used=measure)
    detection = obs.detect(**options)
    if not measure:
        return [detection]
    if options["verbose"]:
        print()
    points = detection.candidates[~detection.candidates["extended"]]
    return [detection, obs.measure(points, **errors, verbose=options["verbose"])]


def _disk(obs: Observation, fit: bool, **options: Any) -> list[Result]:
    disk = obs.image_disk(**options)
    if fit and not disk.emission.any():
        warn("no ring is fitted, since no emission is significant", StimWarning)
    if not (fit and disk.emission.any()):
        return [disk]
    return [disk, obs.fit_disk(verbose=options["verbose"])]


def _completeness(obs: Observation, **options: Any) -> list[Result]:
    _errors(options, is_used=False)
    return [obs.contrast_curve(**options)]


def _errors(options: dict[str, Any], is_used: bool) -> dict[str, Any]:
    """Take the calibrations' errors out of the options."""
    errors = {name: options.pop(name) for name in ERRORS}
    for name in (name for name in errors if errors[name] and not is_used):
        flag = name.replace("_", "-")
        warn(f"--{flag} acts only on a measurement, as in run and detect --measure", StimWarning)
    return errors


def _run(obs: Observation, verbose: bool, **options: Any) -> list[Result]:
    return whole_job(obs, partial(print, flush=True) if verbose else str, **options)


def _survey(flags: dict[str, Any], folder: Path, figure_format: str, overwrite: bool) -> int:
    options = as_options(flags)
    stars, nproc, verbose = (options.pop(name) for name in ("files", "nproc", "verbose"))
    stars = stars[0] if len(stars) == 1 and is_table(stars[0]) else stars
    nproc = stars_at_a_time(stars_of(stars, options)) if nproc is None else nproc
    fared = run_survey(stars, folder, options, figure_format, overwrite, nproc, verbose)
    return int((fared["status"] == "failed").any())


def _epochs(
    files: list[Path],
    star_mass: float,
    fap: float,
    seed: int,
    verbose: bool,
    same_star: bool,
    **star: Any,
) -> list[Result]:
    result = combine_epochs(
        files, star_of(**star), star_mass, fap=fap, seed=as_seed(seed), same_star=same_star
    )
    result._announce(False, verbose)
    return [result]


def _demo(seed: int, verbose: bool, **options: Any) -> list[Result]:
    data = simulate_adi(companions=_DEMO_COMPANIONS, seed=seed)
    if verbose:
        print(f"Simulated {len(data.cube)} frames with these companions:")
        print(data.companions.round(2).to_string(index=False), end="\n\n")
        if options["method"] == "whitened":
            print('This uses method "whitened", which goes deepest; "stim" is the paper\'s map.')
    obs = Observation(data.cube, data.angle_list, data.fwhm, data.psf_template, plsc=data.plsc)
    return [obs.detect(verbose=verbose, **options)]


_JOBS: dict[str, Callable[..., list[Result]]] = {
    "demo": _demo,
    "run": _run,
    "epochs": _epochs,
    "detect": _detect,
    "disk": _disk,
    "roc": lambda obs, **options: [obs.roc(**options)],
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
