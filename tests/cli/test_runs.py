"""The commands run, survey and epochs, on small simulated files."""

import json
import shutil
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from epochs.sky import MASS, MJD, PLSC, circling, drifting, target
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from vip_stim import Observation, StimWarning, combine_epochs, read_result, survey
from vip_stim._cli import main, summaries, surveys
from vip_stim._cli.parser import parse
from vip_stim._cli.words import star_of
from vip_stim.datasets import simulate_adi, simulate_rdi

STARS = {"A": [(14, 90, 1500)], "007": []}
FLAGS = f"--angles pa.fits --psf psf.fits --plsc {PLSC}"
TARGET = "--ra 05:20:00 --dec -30:00:00 --pm 90 -140 --parallax 25 --star-mass 1.5"
STAR, DATES = target(pm=(90, -140)), MJD[[0, 2]]
TRACKS = circling(0.3, 1, DATES), drifting(-0.15 - 0.33j, DATES, STAR)


def command(words):
    return main(words.split())


def save(folder, companions, seed):
    data = simulate_adi(16, 45, companions=companions, seed=seed)
    folder.mkdir()
    for name, array in (("cube", data.cube), ("pa", data.angle_list), ("psf", data.psf_template)):
        fits.writeto(folder / f"{name}.fits", array)


def table(path):
    return pd.read_csv(path, dtype={"star": str})


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two stars and their survey, and the results of two nights on a third."""
    root = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        for seed, (name, companions) in enumerate(STARS.items()):
            save(root / name, companions, seed)
        assert command(f"survey A 007 {FLAGS} --out done --quiet") == 0
        for n, date in enumerate(DATES):
            places = [-np.conj(track[n]) / PLSC for track in TRACKS]
            save(root / f"raw{n}", [(abs(p), np.angle(p, deg=True), 2000) for p in places], 5 + n)
            files = f"raw{n}/cube.fits raw{n}/pa.fits --psf raw{n}/psf.fits"
            assert command(f"run {files} --plsc {PLSC} --epoch {date} --out n{n} --quiet") == 0
    return root


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_run_needs_only_frames_and_angles_and_says_little(here, capsys, monkeypatch):
    monkeypatch.setattr("vip_stim._base.messages._DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert command("run A/cube.fits A/pa.fits --starphot 1e6 --out out") == 0
    printed, progress = capsys.readouterr()
    assert "%|" in progress
    assert len(printed.splitlines()) <= 7
    assert ".csv" not in printed
    for part in ("from the speckles", "1 point source(s)", "95% limit (contrast)"):
        assert part in printed
    fit, curve = (read_result("out", kind=kind) for kind in ("measure", "completeness"))
    assert read_result("out", kind="detect").method == "whitened"
    assert_allclose(fit.companions[["x", "y"]], [[22, 36]], atol=0.3)
    assert fit.companions["contrast"][0] == pytest.approx(1.5e-3, rel=0.2)
    assert f"contrast {fit.companions['contrast'][0]:.3g}" in printed
    assert_allclose(curve.companions[["x", "y"]], fit.companions[["x", "y"]])
    assert curve.limits["reached"].all()


def test_run_keeps_earlier_results(here, capsys):
    before = contents("n0")
    assert command("run A/cube.fits A/pa.fits --out n0") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents("n0") == before


def test_a_survey_lists_each_stars_measured_candidates(here):
    (row,) = table("done/survey.csv").itertuples()
    assert (row.star, row.status, row.extended) == ("A", "measured", False)
    assert row.separation_arcsec == pytest.approx(14 * PLSC, abs=0.005)
    assert row.flevel == pytest.approx(1500, abs=3 * row.flevel_error)
    stars = table("done/survey_stars.csv")
    assert stars.iloc[:, :3].to_numpy().tolist() == [["A", "done", 1], ["007", "done", 0]]
    assert read_result("done/A", kind="detect").parameters["inputs"]["psf"] == str(
        Path("A/psf.fits")
    )
    assert Path("done/survey.png").exists()


def test_one_failure_stops_nothing_and_a_second_start_does_only_what_is_left(here, capsys):
    shutil.rmtree("done/007")
    record = json.loads(Path("done/A/star.json").read_text()) | {"messages": "an earlier warning"}
    Path("done/A/star.json").write_text(json.dumps(record))
    shutil.copytree("007", "cut")
    Path("cut/cube.fits").write_bytes(Path("007/cube.fits").read_bytes()[:9000])
    with fits.open("007/cube.fits", "update") as file:
        file[0].data[1] = file[0].data[0]
    candidates = Path("done/survey.csv").read_bytes()
    assert command(f"survey A cut 007 {FLAGS} --out done") == 1
    printed, errors = capsys.readouterr()
    assert printed.splitlines()[:2] == [
        "cut: failed",
        "007: 0 candidate(s), 1 warning(s) in survey_stars.csv",
    ]
    assert "1 done, 1 failed, 1 skipped" in printed
    assert "cut failed" in errors
    stars = table("done/survey_stars.csv")
    assert stars["status"].tolist() == ["done", "failed", "done"]
    assert stars["messages"][0] == "an earlier warning"
    assert "truncated" in stars["messages"][1]
    assert "repeat an earlier one" in stars["messages"][2]
    assert Path("done/survey.csv").read_bytes() == candidates
    assert not Path("done/cut").exists()


def test_a_damaged_result_fails_only_its_star(here, capsys):
    Path("done/007/completeness.json").write_text("{")
    assert command(f"survey 007 A {FLAGS} --out done") == 1
    assert "to do it again" in capsys.readouterr().err
    assert table("done/survey.csv")["star"].tolist() == ["A"]


def test_a_survey_in_which_every_star_fails_names_the_causes(here, monkeypatch):
    monkeypatch.setattr(surveys, "whole_job", lambda *_, **__: {}["size"])
    with pytest.warns(StimWarning, match="failed"):
        stars = survey(["A", "none"], "out", angles="pa.fits", psf="psf.fits", verbose=False)
    assert stars["messages"][0] == "KeyError: 'size'"
    assert "does not exist" in stars["messages"][1]
    assert sorted(path.name for path in here.glob("out/*")) == ["survey.csv", "survey_stars.csv"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("A 007 --fap 0.1", "finished with fap=0.01"),
        ("A 007 --angle-offset 90", "finished with angle_offset=None, not 90"),
        ("A 007 --starphot 1e6", "one starphot cannot serve several stars"),
        ("A", "also has 007"),
        ("A 007 done/A", "different names"),
        ("A 007 --fap 2", "fap must"),
        ("A 007 --seed -1 --overwrite", "seed must"),
    ],
)
def test_another_survey_does_not_replace_the_first(here, capsys, words, message):
    before = contents("done")
    assert command(f"survey {words} {FLAGS} --out done") == 2
    assert message in capsys.readouterr().err
    assert contents("done") == before


def test_a_wrong_argument_stops_a_survey_at_once(here):
    with pytest.raises(TypeError, match="a path for each star"):
        survey("A", "out")
    with pytest.raises(TypeError, match="fwmh"):
        survey(["A"], "out", fwmh=4)
    assert not Path("out").exists()


def assert_is_the_serial_survey(folder):
    for name in ("survey.csv", "survey_stars.csv", "007/completeness.csv"):
        pd.testing.assert_frame_equal(table(f"{folder}/{name}"), table(f"done/{name}"), rtol=1e-3)


def test_two_processes_give_the_same_survey(here, monkeypatch):
    monkeypatch.setattr(surveys, "whole_job", pytest.fail)  # in this process only
    assert command(f"survey A 007 {FLAGS} --out out --nproc 2 --quiet") == 0
    assert_is_the_serial_survey("out")


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_survey(here, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(surveys, "whole_job", pytest.fail)  # in this process only
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        survey(STARS, "out", angles="pa.fits", psf="psf.fits", plsc=PLSC, verbose=False)
    assert_is_the_serial_survey("out")


def test_the_median_is_drawn_where_most_stars_have_a_limit():
    curves = {
        name: pd.DataFrame({"separation": at, "flevel": level})
        for name, at, level in (("a", [1, 9], 2.0), ("b", [3, 7], 8.0), ("c", [5, 7], 900.0))
    }
    summaries._draw_curves(curves, figure := Figure())
    median = figure.axes[0].lines[-1]
    assert [text.get_text() for text in figure.axes[0].get_legend().texts][:-1] == list(curves)
    assert_allclose(median.get_xydata(), [[3, 4], [5, 8], [7, 8]])


def test_epochs_tells_a_companion_from_a_background_star_in_what_run_wrote(here, capsys):
    assert command(f"epochs n1 n0 {TARGET} --out all") == 0
    result = read_result("all")
    assert result._summary() in capsys.readouterr().out
    assert result.objects["kind"].tolist() == ["companion", "background"]
    assert (result.positions["status"] == "measured").all()
    orbit = table("all/orbitize.csv")
    assert_allclose(orbit["epoch"], DATES)
    assert_allclose(orbit["raoff"] + 1j * orbit["decoff"], 1000 * TRACKS[0], atol=8)
    expected = combine_epochs(["n0", "n1"], STAR, MASS, seed=0)
    pd.testing.assert_frame_equal(result.objects, expected.objects, rtol=1e-4)

    before = contents("all")
    assert command("run A/cube.fits A/pa.fits --out all --overwrite") == 2
    assert "folder of their own" in capsys.readouterr().err
    assert contents("all") == before


@pytest.mark.parametrize(
    "words",
    [
        "--ra 82.5 --dec -0.5 --distance 40",
        "--ra 05:30:00 --dec -00:30:00 --parallax 25",
        "--ra 5h30m --dec -0d30m --parallax 25",
    ],
)
def test_the_star_may_be_written_in_several_ways(words):
    flags = parse(f"epochs a {words} b --pm -4 7 --star-mass 1 --out out".split())
    star = star_of(flags.ra, flags.dec, flags.pm, flags.distance, flags.parallax)
    found = star.ra.deg, star.dec.deg, star.distance.pc, star.pm_ra_cosdec.value, star.pm_dec.value
    assert_allclose(found, [82.5, -0.5, 40, -4, 7])
    assert flags.files == [Path("a"), Path("b")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"n0 {TARGET}", "at least two epochs"),
        (f"n0 n0 {TARGET}", "the same date"),
        (f"n0 done/A {TARGET}", "--epoch"),
        (f"n0 raw1 {TARGET}", "raw1 holds no detect result"),
        (f"n0 n1 {TARGET} --distance 40", "one of them"),
        (f"n0 n1 {TARGET.replace('--parallax 25', '')}", "give the star's --distance"),
        (f"n0 n1 {TARGET} --parallax 0", "--parallax must be positive"),
        (f"n0 n1 {TARGET} --ra north", "--ra must be"),
        (f"n0 n1 {TARGET} --dec -95", "--dec must be"),
        (f"n0 n1 {TARGET} --pm nan 0", "--pm must be"),
        (f"n0 n1 {TARGET} --seed -1", "seed must"),
        (f"n0 n1 {TARGET} --out n1 --overwrite", "folder of their own"),
    ],
)
def test_bad_epochs_give_one_line_and_change_no_file(here, capsys, words, message):
    before = contents(here)
    assert command(f"epochs --out all {words}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert contents(here) == before


def test_speckles_that_never_change_give_the_width_where_there_are_references():
    data = simulate_rdi(2, 71, fwhm=4, drift=1e-6, dither=0, seed=1)
    obs = Observation(data.cube, data.angle_list, cube_ref=data.cube_ref)
    assert obs.fwhm == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_all_cores_give_what_one_does(here, monkeypatch):
    monkeypatch.setattr("vip_stim._frames.memory._WORTH_A_PROCESS", 0)
    monkeypatch.setattr("vip_stim._prepare.limits.cpu_count", lambda: 2)
    assert Observation.read("A/cube.fits", "A/pa.fits")._on_all_cores()._nproc == 2
    for folder, flags in (("all", ""), ("one", "--nproc 1")):
        assert command(f"run A/cube.fits A/pa.fits --out {folder} --quiet {flags}") == 0
    for name in ("companions.csv", "completeness.csv"):
        pd.testing.assert_frame_equal(table(f"all/{name}"), table(f"one/{name}"), rtol=1e-3)
