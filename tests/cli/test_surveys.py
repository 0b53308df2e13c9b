"""Surveys from a table of stars: each star's own facts, restarts, masses and probabilities."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from vip_stim import Observation, read_result, survey
from vip_stim._cli import main
from vip_stim._cli.stars import stars_of
from vip_stim.datasets import simulate_adi

SHARED = {"angles": "pa.txt", "fwhm": 4, "smear": 0, "verbose": False}
GRID = "mass,age,Lp\n" + "".join(
    f"{mass},{age},{17 - 5 * np.log10(mass) + np.log10(age)}\n"
    for mass in (0.5, 5, 80)
    for age in (1, 100)
)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def star(folder, scale=1, theta=40, sign=1):
    data = simulate_adi(16, 41, companions=[(12, theta, 2000)], seed=0)
    Path(folder).mkdir(parents=True, exist_ok=True)
    fits.writeto(Path(folder, "cube.fits"), scale * data.cube, overwrite=True)
    np.savetxt(Path(folder, "pa.txt"), sign * data.angle_list)
    return data


@pytest.mark.slow
def test_a_table_gives_each_star_its_flux_and_masses():
    star("A"), star("B", 10)
    Path("grid.csv").write_text(GRID)
    Path("stars.csv").write_text(
        "Folder;starphot;Distance (pc);Age [Myr];star_mag\r\nA;1e6;10;10;5\r\nB;1e7;10;10;5\r\n"
    )
    words = "survey stars.csv --angles pa.txt --fwhm 4 --plsc 0.03 --smear 0 --isochrone grid.csv"
    assert main([*words.split(), "--band", "Lp", "--out", "out", "--quiet"]) == 0
    rows = pd.read_csv("out/survey.csv")
    assert_allclose(rows["contrast"], 2e-3, rtol=0.15)
    assert_allclose(rows["mass"], 10 ** ((18 - 5 + 2.5 * np.log10(rows["contrast"])) / 5))
    assert (
        pd.read_csv("out/survey_limits.csv").groupby("star")["mass"].min().max() < rows["mass"][0]
    )
    own = read_result("out/A", kind="completeness").detection_probability(
        "grid.csv", 5, 10, age=10, band="Lp", seed=0
    )
    assert_allclose(
        pd.read_csv("out/survey_probability.csv")["stars"], 2 * own["probability"], atol=0.02
    )
    assert Path("out/survey_probability.png").exists()
    Path("stars.csv").write_text(Path("stars.csv").read_text().replace("10;10;5", "10;10;-4"))
    assert main([*words.split(), "--band", "Lp", "--out", "out", "--quiet"]) == 0
    assert pd.read_csv("out/survey_stars.csv")["messages"].str.contains("has no mass").all()


def test_cells_are_read_as_the_flags_are():
    Path("lists").mkdir()
    Path("lists/stars.csv").write_text(
        "# our stars\nstar,folder,cxy,select,register,crop,fap,wavelengths,comment\n"
        "../x,2019/HD1,20 21.5,FILTER=F444W,no,41,none,1.6 2.2 um,poor seeing\n"
        "survey.csv,2023/HD1,auto,,,,,,\n"
    )
    first, second = stars_of("lists/stars.csv", {"crop": 61, "fap": 0.01})
    assert (first.path, first.folder, second.folder) == (
        Path("lists/2019/HD1"),
        ".._x",
        "_survey.csv",
    )
    assert first.options.pop("wavelengths").to_value("nm") == pytest.approx([1600, 2200])
    expected = {"cxy": (20, 21.5), "select": {"FILTER": "F444W"}, "register": False, "crop": 41}
    assert first.options == expected | {"fap": None}
    assert second.options == {"cxy": "auto", "crop": 61, "fap": 0.01}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("folder,starphto\nA,1\n", "starphto"),
        ("folder,age (Gyr)\nA,1\n", "give age in myr"),
        ("folder,starphot\nA,2 100 000\n", "one number or several"),
        ("folder,crop\nA,wide\n", "row 1.*wide"),
        ("folder,fwhm\nA,4 px\n", "row 1.*4 px"),
        ("folder,crop\nA,41\n,41\n", "no folder or cube in its row 2"),
        ("folder\n2019/A\n2023/A\n", "different names"),
        ("folder,isochrone,distance,star_mag\nA,grid.csv,10,5\n", "A: masses need its age"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_written(table, cause):
    Path("stars.csv").write_text(table)
    with pytest.raises((ValueError, TypeError), match=cause):
        survey("stars.csv", "out")
    assert not Path("out").exists()


def test_a_table_with_tabs_keeps_its_greek():
    Path("stars.tsv").write_text("folder\tstar\tcrop\nHD1\tβ Pic\t101.0\nB\t51 Eri\t81\n", "utf-8")
    first, _ = stars_of("stars.tsv", {})
    assert (first.name, first.options) == ("β Pic", {"crop": 101})


@pytest.mark.slow
def test_other_files_are_not_answered_with_old_results():
    star("A")
    survey(["A"], "out", **SHARED)
    assert survey([Path("A").resolve()], "out", **SHARED)["status"].tolist() == ["skipped"]
    star("A", theta=200)
    with pytest.raises(FileExistsError, match="finished with other files"):
        survey(["A"], "out", **SHARED)
    survey(["A"], "out", overwrite=True, **SHARED)
    assert_allclose(pd.read_csv("out/survey.csv")["theta"], 200, atol=2)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_utf_8_is_spelt_out():
    star(name := os.fsdecode(b"\xe9toile"))
    survey([name], "out", **SHARED)
    assert pd.read_csv("out/survey.csv")["star"].tolist() == [r"\xe9toile"]


def test_a_pipelines_folder_opens_as_it_lies_and_its_psf_gives_the_stars_flux():
    data = simulate_adi(18, 41, wavelengths=[1.593, 1.667], companions=[(13, 60, 3000)], seed=4)
    products = {
        "science_cube": data.cube,
        "science_derot": data.angle_list,
        "starcenter_cube": data.cube[:, :2],
        "psf_cube": 500 * np.repeat(data.psf_template[:, None], 3, axis=1),
        "wavelength": np.array([1593.0, 1667.0]),
    }
    for name, array in products.items():
        fits.writeto(f"{name}.fits", array)
    exposures = {"psf_exposure": 2, "cube_exposure": 32, "nd_factor": 125}
    fit = Observation.read(".", fwhm=data.fwhm, **exposures).measure(verbose=False)
    assert_allclose(fit.parameters["starphot"], 1e6, rtol=0.02)
    assert_allclose(fit.companions["contrast"], 3e-3, rtol=0.1)
    for wrong, cause in (
        ({"nd_factor": 0.008}, "one over"),
        ({"nd_factor": None}, "nd_factor too"),
    ):
        with pytest.raises(ValueError, match=cause):
            Observation.read(".", **exposures | wrong)


@pytest.mark.slow
def test_a_survey_that_is_killed_again_and_again_ends_with_the_same_files(rng):
    star("A", sign=-1), star("B"), star("C", theta=200)
    words = "-m vip_stim survey A B C --angles pa.txt --fwhm 4 --smear 0 --quiet --out"
    command = [sys.executable, *words.split()]
    subprocess.run([*command, "whole"], check=True, capture_output=True)
    for name in "ABC":  # each time somewhere in the writing of one more star
        with subprocess.Popen([*command, "killed"], stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not Path("killed", name, "star.json").exists():
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 1.2))
            process.kill()
    subprocess.run([*command, "killed"], check=True, capture_output=True)
    files = [
        sorted(p.relative_to(top) for p in Path(top).rglob("*")) for top in ("whole", "killed")
    ]
    assert files[0] == files[1]
    for name in (name for name in files[0] if name.suffix in (".csv", ".json", ".png")):
        assert Path("whole", name).read_bytes() == Path("killed", name).read_bytes(), name
    assert "sign" in pd.read_csv("killed/survey_stars.csv")["messages"][0]
