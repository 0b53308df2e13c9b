"""What each command does: read the files, call the package, write the result."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import (
    CompletenessResult,
    DetectionResult,
    ROCResult,
    completeness_stim,
    roc_stim,
    stim_detect,
)
from .._inputs.psfs import as_images, fit_core
from .._inputs.readers import read_angles, read_array
from .._jobs.results import Result
from .._outputs.atomic import check_writable
from ..datasets import simulate_adi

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
    result = _demo(**options) if command == "demo" else _JOBS[command](**_with_files(**options))
    paths = result.write(folder, overwrite=overwrite)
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


def _with_files(
    cube: Path,
    angles: Path,
    column: str | None,
    psf: Path | None,
    fwhm: list[float] | None,
    mask: str | None,
    ncomp: list[int] | None,
    **options: Any,
) -> dict[str, Any]:
    if fwhm is None and psf is None:
        raise ValueError("give --fwhm, or --psf to measure it from")
    with _blaming("CUBE"):
        options["cube"] = read_array(cube, least_ndim=3)
    with _blaming("ANGLES"):
        options["angle_list"] = read_angles(angles, column)
    with _blaming("--psf"):
        options["psf_template"] = None if psf is None else read_array(psf, least_ndim=2)
        if fwhm is None:
            channels = len(options["cube"]) if options["cube"].ndim > 3 else 1
            fwhm = [fit_core(image).fwhm for image in as_images(options["psf_template"], channels)]
            if options["verbose"]:
                print(f"FWHM fitted to the PSF: {np.mean(fwhm):.2f} px")
    if options.get("transmission"):
        with _blaming("--transmission"):
            options["transmission"] = read_array(options["transmission"], least_ndim=2)
    with _blaming("--mask"):
        options["mask"] = None if mask is None else _radius_or_image(mask)
    return {**options, "fwhm": fwhm, "ncomp": ncomp[0] if ncomp and len(ncomp) == 1 else ncomp}


def _radius_or_image(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return read_array(Path(text), least_ndim=2)


@contextmanager
def _blaming(argument: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise ValueError(f"{argument}: {error}") from None
