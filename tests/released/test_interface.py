"""What the releases promised: their names, arguments, flags, columns, keywords and maps."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from released.interface import describe

import vip_stim
from vip_stim._cli import main

RELEASES = {
    version: json.loads(Path(__file__).with_name(f"interface_{version}.json").read_text("utf-8"))
    for version in ("0.4.0",)
}
TODAY = describe()
# What the changelog gives an upgrade step for.
CHANGED = {
    ("vip_stim.measure_companions", "seed"),
    ("vip_stim.completeness_stim", "remove"),
    ("vip_stim.measure_companions", "cxy_error"),
    ("vip_stim.Observation.measure", "cxy_error"),
    ("vip_stim.read_sequence", "angle_sign"),
    *(
        f"{name} {flag}"
        for flag in ["--angle-sign", "--nproc"]
        for name in ["run", "survey", "detect", "disk", "roc", "completeness"]
    ),
    "detect --method",
    "completeness --method",
    "completeness --seed",
}
KEYWORDS = """STIMFMT THRESH NCAND METHOD FAP FWHM PLSC ALGO ALGODICT NCOMP NBRIGHT INNERRAD NPIXELS
    IMLIB ROTOPTS NCHANNEL NFRAMES ROTATION STIMVER VIPVER NUMPYVER SCIPYVER ASTROVER PHOTVER"""
PARAMETERS = """algo algo_dict ncomp n_brightest fwhm inner_radius n_pixels imlib rot_options
    n_channels n_frames rotation"""
COLUMNS = {
    "candidates": "x y separation separation_arcsec theta position_angle value fap",
    "roc_curves": "method threshold tpr tpr_low tpr_high mean_fp any_fp any_fp_low any_fp_high",
    "roc_injections": "trial method x y separation theta flevel value highest_false",
    "completeness": """separation separation_arcsec flevel flevel_low flevel_high contrast
        contrast_low contrast_high detected reached""",
}


def assert_starts_with(table, name):
    columns = COLUMNS[name].split()
    assert list(table)[: len(columns)] == columns


@pytest.mark.parametrize("version", RELEASES)
def test_no_name_or_member_is_gone(version):
    assert set(RELEASES[version]["names"]) <= set(TODAY["names"])
    for name, members in RELEASES[version]["classes"].items():
        assert set(members) <= set(TODAY["classes"][name]), name


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in RELEASES for name in RELEASES[v]["functions"]]
)
def test_every_released_call_still_binds(version, name):
    then, now = RELEASES[version]["functions"][name], TODAY["functions"][name]
    by_place = [p[0] for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert [p[0] for p in now if p[1] == "POSITIONAL_OR_KEYWORD"][: len(by_place)] == by_place
    defaults = {argument: default for argument, _, default in now}
    for argument, _, default in then:
        found = defaults.pop(argument, "absent")
        assert default in ("required", found) or (name, argument) in CHANGED, argument
        assert found != "absent" or (name, argument) in CHANGED, argument
    assert "required" not in [defaults[p[0]] for p in now if p[0] in defaults and "VAR" not in p[1]]


@pytest.mark.parametrize("version", RELEASES)
def test_every_flag_keeps_its_default_and_no_new_one_is_required(version):
    for flag, then in RELEASES[version]["flags"].items():
        assert then["required"] or TODAY["flags"][flag] == then or flag in CHANGED, flag
    released = RELEASES[version]["flags"]
    assert set(released) <= set(TODAY["flags"])
    commands = {flag.split()[0] for flag in released}  # a new one may require what it likes
    required = {
        f for f, now in TODAY["flags"].items() if now["required"] and f.split()[0] in commands
    }
    assert required <= {flag for flag, then in released.items() if then["required"]}


def test_a_users_program_runs(tmp_path):
    data = vip_stim.datasets.simulate_adi(30, 61, companions=[(20, 90, 500)], seed=1)
    cube, angles, psf = data.cube, data.angle_list, data.psf_template
    residuals = vip_stim.residual_cube(cube, angles, "pca", ncomp=4)
    image = vip_stim.stim_map(vip_stim.derotate(residuals, angles), collapse="mean", ddof=0)
    found = vip_stim.stim_threshold(residuals, angles, 4, fap=0.01, fwhm=4, full_output=True)
    assert found.fap_of(image[50, 30]) < 0.01

    result = vip_stim.stim_detect(cube, angles, 4, psf, ncomp=4, plsc=0.02, verbose=False)
    assert (result.method, result.fap) == ("stim", 0.01)
    assert set(PARAMETERS.split()) <= set(result.parameters)
    assert_starts_with(result.candidates, "candidates")
    assert_starts_with(result.side_lobes, "candidates")
    assert_allclose(result.candidates[["x", "y"]], [[30, 50]], atol=0.5)
    with fits.open(result.write(tmp_path)[0]) as hdus:
        names = "PRIMARY DETECTION INVERSE FRAME REGION CANDIDATES SIDE_LOBES"
        assert [hdu.name for hdu in hdus][:7] == names.split()
        assert set(KEYWORDS.split()) <= set(hdus[0].header)

    clean, table = vip_stim.inject_companions(cube, psf, angles, -500, 20, 90, fwhm=4)
    assert list(table) == ["x", "y", "separation", "theta"]
    assert vip_stim.stim_detect(clean, angles, 4, ncomp=4, verbose=False).candidates.empty


def test_a_users_commands_run(empty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", empty.cube)
    np.savetxt("pa.txt", empty.angle_list)
    common = "cube.fits pa.txt --fwhm 4 --ncomp 2 --out out --quiet"
    trials = "--rad-dists 22 --n-injections 4 --seed 0 --starphot 1e6"
    for command in (
        f"detect {common} --plsc 0.02",
        f"roc {common} {trials} --flevel 2e-4 --method stim",
        f"completeness {common} {trials} --completeness 0.5 --plsc 0.02",
    ):
        assert main(command.split()) == 0
    for name in COLUMNS:
        assert_starts_with(pd.read_csv(f"out/{name}.csv"), name)
    for name in ("roc", "completeness"):
        record = json.loads(Path(f"out/{name}.json").read_text("utf-8"))
        assert {"format_version", "parameters", "versions"} <= set(record)
        assert {"seed", "starphot", *PARAMETERS.split()} <= set(record["parameters"])
        assert Path(f"out/{name}.png").exists()


def test_the_default_is_still_the_papers_map_of_beta_pic(betapic):
    """The two figures are VIP's, with ten components."""
    result = vip_stim.stim_detect(betapic.cube, betapic.angle_list, 4.8, fap=None, verbose=False)
    assert result.detection_map.max() == pytest.approx(1.339, abs=0.003)
    assert result.threshold == pytest.approx(0.456, abs=0.003)
