"""What each command does: read the files, call the package, write the result."""

import inspect
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import (
    CompletenessResult,
    DetectionResult,
    MeasurementResult,
    ROCResult,
    completeness_stim,
    measure_companions,
    roc_stim,
    stim_detect,
)
from .._jobs.results import Result
from .._outputs.atomic import Writer, check_writable, write_all
from ..datasets import simulate_adi
from .loading import load

# Separation in pixels, theta and flux.
_DEMO_COMPANIONS = ((20, 40, 700), (30, 170, 200), (41, 290, 110))
_PHOTOMETRY = ("starphot", "transmission")
_JOBS: dict[str, Any] = {"detect": stim_detect, "roc": roc_stim, "completeness": completeness_stim}
_RESULTS: dict[str, type[Result]] = {"roc": ROCResult, "completeness": CompletenessResult}


def run(arguments: Namespace) -> None:
    # What is left after these has the name of the function's argument.
    options = dict(vars(arguments))
    command, folder, overwrite = (options.pop(key) for key in ("command", "out", "overwrite"))
    options["verbose"] = not options.pop("quiet")
    measures = options.pop("measure", False)
    if command == "detect" and not measures:
        for name in _PHOTOMETRY:
            if options.pop(name) is not None:
                raise ValueError(f"--{name} acts only on a measurement; add --measure")
    names = _RESULTS.get(command, DetectionResult)._files + MeasurementResult._files * measures
    check_writable(folder, names, overwrite)
    given, inputs = (options, None) if command == "demo" else load(options)
    if measures:
        paths = _write_together(_detect_and_measure(given), folder, overwrite, inputs)
    else:
        result = (_demo if command == "demo" else _JOBS[command])(**given)
        paths = result.write(folder, overwrite=overwrite, inputs=inputs)
    if options["verbose"]:
        print("Wrote", ", ".join(map(str, paths)))


def _detect_and_measure(given: dict[str, Any]) -> list[Result]:
    detection = _JOBS["detect"](**{k: v for k, v in given.items() if k not in _PHOTOMETRY})
    points = detection.candidates[~detection.candidates["extended"]]
    if given["verbose"]:
        print()
    shared = given.keys() & inspect.signature(measure_companions).parameters
    return [detection, measure_companions(candidates=points, **{k: given[k] for k in shared})]


def _write_together(
    results: Sequence[Result], folder: Path, overwrite: bool, inputs: Mapping[str, Any] | None
) -> list[Path]:
    """All files of all results, or none: each result's first file brings its others along."""

    def write(result: Result, path: Path) -> None:
        if path.name == result._files[0]:
            result.write(path.parent, inputs=inputs)

    writers: dict[str, Writer | None] = {}
    for result in results:
        for name, writer in zip(result._files, [*result._writers(), result._draw], strict=True):
            writers[name] = None if writer is None else partial(write, result)
    return write_all(folder, writers, overwrite)


def _demo(seed: int, verbose: bool, **options: Any) -> Result:
    data = simulate_adi(companions=_DEMO_COMPANIONS, seed=seed)
    if verbose:
        print(f"Simulated {len(data.cube)} frames with these companions:")
        print(data.companions.round(2).to_string(index=False), end="\n\n")
        if options["method"] == "whitened":
            print(
                'This uses method "whitened", which goes deepest; "stim" is the paper\'s map, '
                "and the default elsewhere."
            )
    return stim_detect(
        data.cube,
        data.angle_list,
        data.fwhm,
        data.psf_template,
        plsc=data.plsc,
        verbose=verbose,
        **options,
    )
