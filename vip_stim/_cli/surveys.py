"""The whole job on each star of a survey, in a way that can be stopped and started again."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from .._base.messages import StimWarning, collecting, progress, reporting, warn
from .._base.types import FilePath, Seed
from .._base.workers import workers
from .._io.atomic import Writer, check_writable, write_all
from .._io.frames import frames_writers
from .._prepare import values
from .._prepare.values import as_seed
from ..observation import READ_OPTIONS, Observation
from .records import RECORD, differences, origin_of, read_record, write_record
from .runs import RUN_FILES, whole_job
from .stars import FACTS, OPTIONS, Target, as_text, stars_of
from .summaries import STARS, Gathered, gathered, require_facts, summary_names, summary_writers

_AGAIN = "choose another folder, or do all stars again with overwrite=True (--overwrite)"


def survey(
    folders: Iterable[Any] | FilePath | pd.DataFrame,
    out: str | os.PathLike[str],
    *,
    fap: float | None = 0.01,
    seed: Seed = 0,
    overwrite: bool = False,
    nproc: int | None = 1,
    verbose: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Search, measure and make a contrast curve for each star, as ``vip-stim run`` does.

    Each star's results go in a folder of its name. One that was finished with the same files,
    options and version is skipped, and one that fails does not stop the rest. survey.csv lists all
    candidates, survey_limits.csv all curves, and survey_stars.csv how each star fared. With an
    ``isochrone`` they have masses, and survey_probability.csv has the detection probability.

    Parameters
    ----------
    folders : paths, or a table
        A folder for each star. Or a .csv file or a DataFrame with a row for each: its ``folder``,
        perhaps its name as ``star``, and any of the `options` as a column.
    out : path
        The folder for the results.
    fap, seed, verbose
        As in `completeness_stim`. `fap` is for each star.
    overwrite : bool
        Do the finished stars again.
    nproc : int
        Stars at a time. Inside ``joblib.parallel_config(backend="dask")``, the cluster is used; its
        workers must see the same files.
    **options
        As in `Observation.read`, and the errors that `Observation.measure` takes, for every star
        whose row does not say otherwise. A relative path is sought first in the star's folder.
        For masses there are also the arguments of `CompletenessResult.mass_limits`.

    Returns
    -------
    DataFrame
        For each ``star``: its ``status``, which is "done", "skipped" or "failed", its number of
        ``candidates``, and its ``messages``.
    """
    values.refuse_unknown(options, sorted(OPTIONS | FACTS), "survey")
    options |= {"fap": fap, "seed": seed}
    return run_survey(folders, Path(out).expanduser(), options, "png", overwrite, nproc, verbose)


def run_survey(
    folders: object,
    out: Path,
    options: dict[str, Any],
    figure_format: str,
    overwrite: bool,
    nproc: int | None,
    verbose: bool,
) -> pd.DataFrame:
    stars, names = stars_of(folders, options), summary_names(figure_format)
    for star in stars:
        values.false_alarm_probability(star.options["fap"])
        if (seed := star.options.get("seed")) is not None:
            star.options["seed"] = as_seed(seed)
        require_facts(star)
    # The summaries there are then this survey's own.
    is_resumed = (out / STARS).is_file() or any(out.glob(f"*/{RECORD}"))
    check_writable(out, names, overwrite or is_resumed)
    outcomes = {} if overwrite else _finished(stars, out)
    kept: dict[str, Gathered] = {}

    def gather(star: Target) -> None:
        try:
            with collecting() as said:
                kept[star.name] = gathered(star, out / star.folder)
            status, earlier = outcomes[star.name]
            outcomes[star.name] = status, as_text(" | ".join(filter(None, [earlier, *said])))
        except (OSError, ValueError) as error:
            advice = f"; delete {out / star.folder} to do it again"
            outcomes[star.name] = "failed", as_text(_one_line(error) + advice)

    due = [star for star in stars if star.name not in outcomes]
    for star in (star for star in stars if star.name in outcomes):
        gather(star)
    tasks = [(star, out / star.folder, figure_format, overwrite) for star in due]
    with reporting(verbose), workers(Path.cwd(), values.worker_count(nproc)) as run:
        stream = progress(run(_one_star, tasks), len(due), "stars")
        for star, outcomes[star.name] in zip(due, stream, strict=True):
            if outcomes[star.name][0] == "done":
                gather(star)
            if verbose:
                tqdm.write(_star_line(star.name, *outcomes[star.name], kept.get(star.name)))
                sys.stdout.flush()

    kept = {star.name: kept[star.name] for star in stars if star.name in kept}
    fared = pd.DataFrame(
        [(s.name, *outcomes[s.name]) for s in stars], columns=["star", "status", "messages"]
    )
    fared.insert(
        2, "candidates", [len(kept[s.name].candidates) if s.name in kept else 0 for s in stars]
    )
    # The files do not depend on how often the survey was started.
    writers = summary_writers(fared.replace({"status": {"skipped": "done"}}), kept)
    write_all(out, dict(zip(names, writers, strict=True)), overwrite or is_resumed)
    if verbose:
        counts = (f"{n} {how}" for how, n in fared["status"].value_counts().sort_index().items())
        where = as_text(str(out / names[0]))
        print(f"Stars: {', '.join(counts)}. {fared['candidates'].sum()} candidate(s) in {where}")
        if writers[-1] is not None:
            print(f"Masses are from this table and grid. See also {names[-1]}")
    # Last, since a user's filter may turn a warning into an error.
    for row in fared[fared["status"] == "failed"].itertuples():
        warn(f"{row.star} failed: {row.messages}", StimWarning)
    return fared


def _finished(stars: list[Target], out: Path) -> dict[str, tuple[str, str]]:
    """The stars to skip, with what they said. No result is replaced or left out unasked."""
    folders, outcomes = {star.folder for star in stars}, {}
    mark = "completeness.json" if (out / STARS).is_file() else RECORD
    if lost := sorted({path.parent.name for path in out.glob(f"*/{mark}")} - folders):
        raise FileExistsError(
            f"the survey in {out} also has {as_text(lost[0])}{' and others' * (len(lost) > 1)}; "
            f"give all its stars, {_AGAIN}"
        )
    for star in stars:
        record, folder = read_record(out / star.folder), out / star.folder
        if record is None and (folder / "completeness.json").is_file():
            change = "another version, or by run"
        elif record is None or "messages" not in record:
            continue
        elif not (change := next(differences(record["origin"], origin_of(star)), "")):
            outcomes[star.name] = "skipped", record["messages"]
            continue
        raise FileExistsError(
            f"{as_text(str(folder))} was finished with {change}; delete it to do that star "
            f"again, {_AGAIN}"
        )
    return outcomes


def _one_star(
    here: Path, star: Target, out: Path, figure_format: str, overwrite: bool
) -> tuple[str, str]:
    """Its status, and what it said. Relative paths start from `here`."""
    if here.is_dir():  # a worker keeps the working directory that it was started in
        os.chdir(here)
    reading = {name: value for name, value in star.options.items() if name in READ_OPTIONS}
    job = {"seed": None} | {
        name: star.options[name] for name in star.options.keys() - reading.keys()
    }
    with collecting() as said:
        try:
            writers: dict[str, Writer | None] = dict.fromkeys(RUN_FILES)
            # With a record, the files there are what a start that was killed has left.
            overwrite = overwrite or read_record(out) is not None
            check_writable(out, writers, overwrite)
            origin, obs = (
                origin_of(star),
                Observation.read(**{"cube": star.path, **reading}, verbose=False),
            )
            writers |= frames_writers(obs.frames, figure_format)
            for result in whole_job(obs, lambda line: None, **job):
                writers |= result._named(None, figure_format)
            write_record(out, origin=origin)
            write_all(out, writers, overwrite)
            messages = as_text(" | ".join(dict.fromkeys(said)))
            write_record(out, origin=origin, messages=messages)
        except Exception as error:
            return "failed", as_text(_one_line(error))
    return "done", messages


def _star_line(name: str, status: str, said: str, star: Gathered | None) -> str:
    if star is None:
        return f"{name}: {status}"
    warnings = f", {len(said.split(' | '))} warning(s) in {STARS}" * bool(said)
    return f"{name}: {len(star.candidates)} candidate(s){warnings}"


def _one_line(error: Exception) -> str:
    text, kind = " ".join(str(error).split()), type(error).__name__
    is_plain = text and isinstance(error, ValueError | TypeError | OSError)
    return text if is_plain else f"{kind}: {text}".removesuffix(": ")
