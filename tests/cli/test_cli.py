import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import BETA_PIC_B, METHODS, detect, radii, roc, vip
from numpy.testing import assert_allclose

from vip_stim._cli import commands, main, parser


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
    assert all(method in parser._METHODS for method in METHODS)


def test_the_demo_finds_its_companions(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "candidates.csv").sort_values("separation")
    assert_allclose(
        found[["separation", "theta"]], np.array(commands._DEMO_COMPANIONS)[:, :2], atol=1
    )
    assert "3 candidates" in capsys.readouterr().out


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
        (("psf.fits", "pa.txt"), "--fwhm 4", "CUBE: psf.fits holds"),
        (("cubé 1.fits", "cubé 1.fits"), "--fwhm 4", "ANGLES: cubé 1.fits holds"),
        (("cut.fits", "pa.txt"), "--fwhm 4", "truncated"),
        (("none.fits", "pa.txt"), "--fwhm 4", "none.fits does not exist"),
        (("cubé 1.fits", "short.txt"), "--fwhm 4", "3 angles but cube has 30 frames"),
        (("cubé 1.fits", "pa.txt"), "", "give --fwhm, or --psf"),
        (("cubé 1.fits", "pa.txt"), "--fwhm wide", "invalid float value"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --method paco", "unknown method 'paco'"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --fap 2", "fap must"),
        (("cubé 1.fits", "pa.txt"), "--fwhm 4 --colour red", "--colour"),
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
    def interrupted(**options):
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
