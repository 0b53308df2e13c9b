"""What each command does: read the files, call the package, write the result."""

from argparse import Namespace
from typing import Any

from .. import (
    CompletenessResult,
    DetectionResult,
    ROCResult,
    completeness_stim,
    roc_stim,
    stim_detect,
)
from .._jobs.results import Result
from .._outputs.atomic import check_writable
from ..datasets import simulate_adi
from .loading import load

# Separation in pixels, theta and flux.
_DEMO_COMPANIONS = ((20, 40, 700), (30, 170, 200), (41, 290, 110))
_JOBS: dict[str, Any] = {"detect": stim_detect, "roc": roc_stim, "completeness": completeness_stim}
_RESULTS: dict[str, type[Result]] = {"roc": ROCResult, "completeness": CompletenessResult}


def run(arguments: Namespace) -> None:
    # What is left after these has the name of the function's argument.
    options = dict(vars(arguments))
    command, folder, overwrite = (options.pop(key) for key in ("command", "out", "overwrite"))
    options["verbose"] = not options.pop("quiet")
    check_writable(folder, _RESULTS.get(command, DetectionResult)._files, overwrite)
    if command == "demo":
        result, inputs = _demo(**options), None
    else:
        given, inputs = load(options)
        result = _JOBS[command](**given)
    paths = result.write(folder, overwrite=overwrite, inputs=inputs)
    if options["verbose"]:
        print("Wrote", ", ".join(map(str, paths)))


def _demo(seed: int, verbose: bool, **options: Any) -> Result:
    data = simulate_adi(companions=_DEMO_COMPANIONS, seed=seed)
    if verbose:
        print(f"Simulated {len(data.cube)} frames with these companions:")
        print(data.companions.round(2).to_string(index=False), end="\n\n")
    return stim_detect(
        data.cube,
        data.angle_list,
        data.fwhm,
        data.psf_template,
        plsc=data.plsc,
        verbose=verbose,
        **options,
    )
