import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from helpers import BETA_PIC_B, METHODS, detect, radii, roc, vip
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal

from vip_stim import Observation, read_result
from vip_stim._cli import commands, main
from vip_stim._cli.parser import _METHODS


@pytest.fixture
def here(sim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cubé 1.fits", sim.cube)
    fits.writeto("psf.fits", 300 * sim.psf_template[None])
    np.savetxt("pa.txt", sim.angle_list)
    return tmp_path


def run(command, *options, files=("cubé 1.fits", "pa.txt")):
    return main([command, *files, "--out", "out", *map(str, options)])


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "vip_stim", "detect", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--fwhm" in done.stdout
    assert "numpy" not in done.stderr
    assert all(method in _METHODS for method in METHODS)


def test_the_demo_finds_its_companions(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "candidates.csv").sort_values("separation")
    assert_allclose(
        found[["separation", "theta"]], np.array(commands._DEMO_COMPANIONS)[:, :2], atol=1
    )
    printed = capsys.readouterr().out
    assert "3 candidates above the whitened threshold" in printed
    assert '"stim" is the paper\'s map' in printed


def test_detect_reports_beta_pic_b(data_folder, tmp_path):
    files = [str(data_folder / "betapic" / f"naco_betapic_{name}.fits") for name in ("cube", "pa")]
    assert main(["detect", *files, "--fwhm", "4.8", "--out", str(tmp_path)]) == 0
    (found,) = pd.read_csv(tmp_path / "candidates.csv")[["x", "y"]].to_numpy()
    assert np.hypot(*(found - BETA_PIC_B)) < 1


def test_flags_reach_the_function(here, sim, capsys):
    np.save("mask.npy", radii(61) > 7)
    flags = "--fwhm 4 --method slimask --ncomp 2 3 --fap none --plsc 0.02 --mask mask.npy --nproc 2"
    assert run("detect", *flags.split(), "--quiet") == 0
    expected = detect(sim, method="slimask", ncomp=[2, 3], fap=None, plsc=0.02, mask=radii(61) > 7)
    pd.testing.assert_frame_equal(pd.read_csv("out/candidates.csv"), expected.candidates, rtol=1e-4)
    assert capsys.readouterr() == ("", "")


def test_the_psf_supplies_the_fwhm(here, sim):
    assert run("detect", "--psf", "psf.fits", "--ncomp", 4) == 0
    theirs = vip("var").fit_2dgaussian(sim.psf_template, full_output=True, debug=False)
    assert fits.getval("out/stim.fits", "FWHM") == pytest.approx(theirs["fwhm_x"][0], rel=0.01)


def test_roc_and_completeness_write_tables_and_figures(here, sim):
    common = "--fwhm", 4, "--psf", "psf.fits", "--ncomp", 4, "--seed", 0, "--n-injections", 6
    assert run("roc", *common, "--rad-dists", 20, "--flevel", 150) == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/roc_curves.csv"), roc(sim).curves, rtol=1e-4)
    assert (
        run("completeness", *common, "--rad-dists", 26, "--completeness", 0.5, "--starphot", 1e6)
        == 0
    )
    assert 1e-5 < pd.read_csv("out/completeness.csv")["contrast"][0] < 1e-3
    assert json.loads((here / "out/completeness.json").read_text())["parameters"]["fap"] == 0.01
    assert sorted(path.name for path in here.glob("out/*.png")) == ["completeness.png", "roc.png"]


def test_a_warning_is_one_line(here, sim, capsys):
    np.savetxt("pa.txt", sim.angle_list / 4)
    assert run("detect", "--fwhm", 4) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("vip-stim: warning: 20° of rotation")


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (("pa.txt", "cubé 1.fits"), "--fwhm 4", "CUBE: pa.txt is not a FITS"),
        (("psf.fits", "pa.txt"), "--fwhm 4", "30 angles but cube has 1 frames"),
        (("cubé 1.fits", "cubé 1.fits"), "--fwhm 4", "ANGLES: cubé 1.fits holds"),
        (("cut.fits", "pa.txt"), "--fwhm 4", "truncated"),
        (("none.fits", "pa.txt"), "--fwhm 4", "none.fits does not exist"),
        (("cubé 1.fits", "short.txt"), "--fwhm 4", "3 angles but cube has 30 frames"),
        (("cubé 1.fits",), "--fwhm 4", "no angles"),
        (("cubé 1.fits", "none.txt"), "--fwhm 4", "ANGLES: none.txt does not exist"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --angle-key PA", "not both"),
        (("cubé 1.fits", "pa.txt"), "--psf pa.txt", "--psf: pa.txt is not a FITS"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --crop 99", "the most is 61"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --cxy 3", "--cxy takes X and Y"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --wavelengths no.txt", "--wavelengths: no.txt"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --wavelengths 1 um 2", "has no unit"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --spectrum 1 2 nm", "take no unit"),
        (("cubé 1.fits", "pa.txt"), "--fwhm wide", "'wide' is not a number"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --method paco", "unknown method 'paco'"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --fap 2", "fap must"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --colour red", "--colour"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --measure --starphot 0", "must be positive"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --out pa.txt/out", "not a folder"),
    ],
)
def test_bad_input_gives_one_line_status_2_and_no_files(here, capsys, files, options, message):
    (here / "cut.fits").write_bytes((here / "cubé 1.fits").read_bytes()[:50_000])
    (here / "short.txt").write_text("1 2 3")
    assert run("detect", *options.split(), files=files) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (here / "out").exists()


def test_earlier_results_stop_the_command_before_its_work(here, monkeypatch, capsys):
    assert run("detect", "--fwhm", 4) == 0
    with monkeypatch.context() as patch:
        patch.setitem(commands._JOBS, "detect", pytest.fail)
        assert run("detect", "--fwhm", 4, "--ncomp", 2) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run("detect", "--fwhm", 4, "--ncomp", 2, "--overwrite") == 0
    assert fits.getval("out/stim.fits", "NCOMP") == 2


def test_ctrl_c_leaves_no_traceback_and_no_files(here, monkeypatch, capsys):
    def interrupted(obs, **options):
        raise KeyboardInterrupt

    monkeypatch.setitem(commands._JOBS, "detect", interrupted)
    assert run("detect", "--fwhm", 4) == 130
    assert capsys.readouterr().err == "vip-stim: interrupted\n"
    assert not (here / "out").exists()


def test_flags_may_come_before_the_files(here):
    assert (
        main(["detect", "--fwhm", "4", "--ncomp", "4", "cubé 1.fits", "pa.txt", "--out", "out"])
        == 0
    )
    assert fits.getval("out/stim.fits", "NCAND") == 1


@pytest.fixture
def passed(here, sim, monkeypatch):
    """The arguments that reach a stand-in for each function."""
    seen = {}

    def observation(obs, **facts):
        seen.clear()
        seen.update({name: fact for name, fact in facts.items() if fact is not None})

    def job(obs, **options):
        seen.update(options)
        return []

    monkeypatch.setattr(Observation, "__init__", observation)
    monkeypatch.setattr(Observation, "_on_all_cores", lambda obs: obs)
    for name in commands._JOBS:
        monkeypatch.setitem(commands._JOBS, name, job)
    return seen


@pytest.fixture
def frames(here, sim):
    (here / "night").mkdir()
    for n, (frame, angle) in enumerate(zip(sim.cube, sim.angle_list, strict=True)):
        fits.writeto(f"night/f{n}.fits", frame, fits.Header({"PA": angle - 7}))
    return [f"night/f{n}.fits" for n in range(len(sim.cube))]


def test_a_folder_is_searched_and_recorded(frames, capsys):
    flags = "--fwhm 4 --ncomp 4 --angle-key PA --angle-offset 7 --crop 55"
    assert run("detect", *flags.split(), files=["night"]) == 0
    assert "Read 30 frames of 55×55 from 30 files" in capsys.readouterr().out
    result = read_result("out")
    assert_allclose(result.candidates[["x", "y"]], [[27, 47]], atol=0.5)
    recorded = {"files": frames, "angle_key": "PA", "angle_offset": 7, "crop": 55}
    assert recorded.items() <= result.parameters["inputs"].items()


def test_the_last_file_is_the_angles_unless_it_holds_frames(frames, passed, sim, capsys):
    np.save("table.npy", np.column_stack([sim.angle_list, sim.angle_list]))
    for words in (
        [*sorted(frames), "pa.txt"],
        ["night/*.fits", "--quiet", "pa.txt"],
        ["night", "table.npy", "--column", "2"],
        [*sorted(frames), "--angle-key", "PA", "--angle-offset", "7"],
    ):
        assert run("detect", "--fwhm", 4, files=words) == 0
        assert_array_equal(passed["cube"], sim.cube)
        assert_allclose(passed["angle_list"].value, sim.angle_list, atol=1e-9)
    for words in (frames, frames[:2]):
        assert run("detect", "--fwhm", 4, files=words) == 2
        assert "vary like angles: PA" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["detect", "roc --flevel 1", "completeness"])
def test_new_arguments_are_passed_only_when_given(here, passed, command):
    command, *flags = f"{command} --fwhm 4".split()
    flags += ["--rad-dists", 9] * (command != "detect")
    assert run(command, *flags) == 0
    assert not passed.keys() & {"cxy", "wavelengths", "spectrum"}
    assert (
        run(
            command,
            *flags,
            *["--cxy", "29.5", "30", "--wavelengths", "1", "1.6", "--spectrum", "2", "0"],
        )
        == 0
    )
    assert passed["cxy"] == (29.5, 30)
    assert (passed["wavelengths"].tolist(), passed["spectrum"].tolist()) == ([1, 1.6], [2, 0])


@pytest.mark.parametrize("words", ["1 1.6 um", "1000nm 1.6µm", "1 1.6 microns", "wl.txt"])
def test_wavelengths_with_a_unit_may_come_before_the_files(here, passed, words):
    (here / "wl.txt").write_text("wavelength\nnm\n1000\n1600\n")
    files = ["--wavelengths", *words.split(), "cubé 1.fits", "pa.txt"]
    assert run("detect", "--fwhm", 4, files=files) == 0
    assert_allclose(passed["wavelengths"].to_value(units.um), [1, 1.6])


def test_the_star_and_the_mask_follow_a_crop(passed, sim, rng):
    np.save("mask.npy", mask := rng.random((61, 61)) > 0.5)
    assert (
        run(
            "detect", *["--fwhm", "4", "--crop", "41", "--cxy", "27.25", "33", "--mask", "mask.npy"]
        )
        == 0
    )
    assert_array_equal(passed["cube"], sim.cube[:, 13:54, 7:48])
    assert_array_equal(passed["mask"], mask[13:54, 7:48])
    assert passed["cxy"] == (20.25, 20)


@pytest.mark.slow
def test_kappa_and_b_is_at_its_published_place(data_folder, tmp_path):
    if not (data_folder / "kappa_and").is_dir():
        pytest.skip("needs kappa_and/ in VIP_STIM_DATA")
    flags = "--angle-key PARANTEL --fwhm 4.9 --plsc 0.009952 --crop 241 --mask 60 --method snr"
    words = ["detect", str(data_folder / "kappa_and"), *flags.split(), "--ncomp", "2"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    best = read_result(tmp_path).candidates.iloc[0]
    assert best["separation_arcsec"] == pytest.approx(0.907, abs=0.01)
    assert best["position_angle"] == pytest.approx(50.5, abs=0.6)


def test_an_error_from_vip_is_one_line_with_the_warning_that_explains_it(here, sim, capsys):
    np.savetxt("pa.txt", np.linspace(20, 21, 30))
    assert run("detect", "--fwhm", 4, "--algo", "pca_annular", "--ncomp", 2) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("vip-stim: error:")
    assert "1° of rotation" in line


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            lambda *_, **__: Parallel(2)(delayed(os._exit)(9) for _ in "ab"),
            "worker process was killed",
        ),
        (lambda *_, **__: {}["size"], "KeyError: 'size'"),
        (lambda *_, **__: np.empty(2**60, "u1"), "Unable to allocate"),
        (lambda *_, **__: next(iter(())), "StopIteration"),
    ],
)
def test_any_failure_is_one_line(here, monkeypatch, capsys, job, message):
    monkeypatch.setitem(commands._JOBS, "detect", job)
    assert run("detect", "--fwhm", 4) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_measure_writes_both_results(here, sim, capsys):
    np.save("half.npy", [[0, 40], [0.5, 0.5]])
    flags = "--fwhm 4 --psf psf.fits --ncomp 4 --plsc 0.02 --starphot 1e6 --transmission half.npy"
    assert run("detect", *flags.split(), "--measure") == 0
    printed = capsys.readouterr().out
    assert "±" in printed
    assert all(path.name in printed for path in here.glob("out/*"))
    detection, measured = (read_result("out", kind=kind) for kind in ("detect", "measure"))
    assert len(detection.candidates) == 1
    found = measured.companions[["x", "y", "separation_arcsec", "contrast"]]
    assert_allclose(found, [[30, 50, 0.4, 1e-3]], rtol=0.1)
    assert measured.parameters["inputs"] == detection.parameters["inputs"]


def test_measure_with_no_candidate_writes_an_empty_table(here, empty):
    fits.writeto("cubé 1.fits", empty.cube, overwrite=True)
    assert run("detect", "--fwhm", 4, "--ncomp", 4, "--measure") == 0
    assert read_result("out", kind="measure").companions.empty


def test_measure_writes_all_files_or_none(here, monkeypatch, capsys):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("vip_stim._photometry.result.write_images", full)
    assert run("detect", "--fwhm", 4, "--ncomp", 4, "--measure") == 2
    assert "No space left" in capsys.readouterr().err
    assert not (here / "out").exists()
    (here / "out").mkdir()
    (here / "out/companions.csv").touch()
    monkeypatch.setitem(commands._JOBS, "detect", pytest.fail)
    assert run("detect", "--fwhm", 4, "--measure") == 2
    assert "companions.csv exists" in capsys.readouterr().err


def test_separations_are_optional_and_remove_takes_pairs_or_nothing(passed, capsys):
    assert run("completeness", "--fwhm", 4) == 0
    assert (passed["rad_dists"], passed["remove"]) == (None, True)
    assert run("completeness", "--no-remove") == 0
    assert passed["remove"] is False
    assert run("completeness", "--fwhm", 4, files=["--remove", "cubé 1.fits", "pa.txt"]) == 0
    assert passed["remove"] is True
    assert run("completeness", "--remove", 30, 50.5, 12, 9, "--fwhm", 4) == 0
    assert passed["remove"].tolist() == [[30, 50.5], [12, 9]]
    assert run("completeness", "--fwhm", 4, "--remove", 30) == 2
    assert "pairs of x and y" in capsys.readouterr().err


def test_one_command_gives_the_curve_of_a_system_with_a_planet(here, capsys):
    flags = "--psf psf.fits --method whitened --remove --completeness 0.5 --n-injections 8 --seed 0"
    assert run("completeness", *flags.split()) == 0
    assert not capsys.readouterr().err
    result = read_result("out")
    assert_allclose(result.companions[["x", "y"]], [[30, 50]], atol=0.3)
    assert result.limits["reached"].tolist() == [True] * 6
