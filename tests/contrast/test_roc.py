import json

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, detect, radii, roc
from numpy.testing import assert_allclose
from scipy import stats

from vip_stim import StimWarning, inject_companions, normalized_stim_map, stim_map
from vip_stim._contrast import roc as _roc
from vip_stim._significance.peaks import resolution_elements
from vip_stim._significance.rates import roc_curve


def test_a_curve_counts_what_lies_strictly_above_each_threshold():
    false = [np.array([2.0, 0.5]), np.array([1.5]), np.array([]), np.array([2.5, 2.2, 0.7])]
    curve = roc_curve(np.array([3, 1, np.nan, 2.1]), false).set_index("threshold")
    rates = curve[["tpr", "mean_fp", "any_fp"]]
    assert rates.loc[3].tolist() == [0, 0, 0]
    assert rates.loc[2.5].tolist() == [0.25, 0, 0]
    assert rates.loc[2].tolist() == [0.5, 0.5, 0.25]
    assert rates.loc[0.7].tolist() == [0.75, 1, 0.75]
    exact = stats.binomtest(2, 4).proportion_ci()
    assert_allclose(curve.loc[2, ["tpr_low", "tpr_high"]], exact)


def test_false_positives_are_counted_in_resolution_elements():
    image = np.zeros((41, 41))
    image[9:12, 9:12], image[30, 5:25] = 5, 3  # a blob, and a streak five elements long
    heights = resolution_elements(image, np.ones((41, 41), bool), 4)
    assert [(heights > level).sum() for level in (6, 4, 2)] == [0, 1, 6]


def test_every_method_sees_the_same_injections_and_rates_never_rise_with_the_threshold(empty):
    result = roc(empty, (12, 25), (50, 300), methods=METHODS, ncomp={"stim": 4, "snr": 4})
    table = result.injections
    assert table["method"].tolist() == list(METHODS) * 6
    assert (table.groupby("trial")[["x", "y", "flevel"]].nunique() == 1).all(axis=None)
    assert table["separation"].between(12, 25).all()
    assert table["flevel"].between(50, 300).all()
    assert table["flevel"].nunique() == 6
    for name, curve in result.curves.groupby("method"):
        assert curve["threshold"].is_monotonic_decreasing
        assert all(curve[column].is_monotonic_increasing for column in ("tpr", "mean_fp", "any_fp"))
        assert curve["tpr"].iloc[[0, -1]].tolist() == [0, 1]
        assert result.tpr_at_zero_fp[name] == curve.loc[curve["mean_fp"] == 0, "tpr"].max()


@pytest.mark.parametrize("flux", [0, 200])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trial_is_stim_detect_on_the_injected_cube(empty, flux, sign):
    row = roc(empty, flevel=flux, methods="stim", opposite_angles=sign < 0).injections.iloc[0]
    angles = sign * empty.angle_list
    cube = inject_companions(
        empty.cube, empty.psf_template, angles, flux, 20, row.theta, fwhm=4
    ).cube
    y, x = np.indices((61, 61))
    aperture = np.hypot(x - row.x, y - row.y) <= 2
    # A trial's companion is the PSF model's, which is within 1e-4 of this template.
    value = detect(empty, cube, angles).detection_map[aperture].max()
    assert row.value == pytest.approx(value, rel=1e-4 * bool(flux), abs=0)


def test_zero_flux_is_at_chance(empty):
    result = roc(empty, (8, 27), 0, n_injections=150)
    elements = (30**2 - 4**2) / 2**2
    for name, curve in result.curves.groupby("method"):
        assert result.tpr_at_zero_fp[name] < 0.05
        # An aperture holds a pixel above the threshold about as often as any element does.
        row = curve.iloc[(curve["mean_fp"] - 15).abs().argmin()]
        assert 0.4 < row.tpr / (row.mean_fp / elements) < 3


def test_a_very_bright_companion_is_perfect_but_not_for_a_blind_method(empty):
    def blind(cube_der):
        return np.random.default_rng(0).normal(size=cube_der.shape[1:])

    result = roc(empty, flevel=1e5, methods=(*METHODS, blind), ncomp=1)
    assert result.tpr_at_zero_fp == {**dict.fromkeys(METHODS, 1), "blind": 0}


def test_flux_ignores_the_psfs_scale_and_follows_starphot_and_transmission(empty):
    expected = roc(empty).injections["value"]
    for options in (
        {"psf": 1e5 * empty.psf_template},
        {"flevel": 1.5e-4, "starphot": 1e6},
        {"flevel": 300, "transmission": [[0, 40], [0, 1]]},
    ):
        # The transmission is read between the pixels of a map.
        tolerance = 5e-4 if "transmission" in options else 1e-4
        assert_allclose(roc(empty, **options).injections["value"], expected, rtol=tolerance)


def test_a_users_functions_get_what_they_ask_for(empty):
    def scaled(cube_der, fwhm):
        return fwhm * stim_map(cube_der)

    methods = {
        "ours": "stim",
        "plain": stim_map,
        "scaled": scaled,
        "normalized": normalized_stim_map,
    }
    table = roc(empty, methods=methods).injections
    value, false = (
        table.pivot(index="trial", columns="method")[c] for c in ("value", "highest_false")
    )
    assert_allclose(value["plain"], value["ours"], rtol=1e-5)
    assert_allclose(value["scaled"], 4 * value["ours"], rtol=1e-5)
    assert_allclose(
        value["normalized"] / false["normalized"], value["ours"] / false["ours"], rtol=1e-5
    )


def test_the_recorded_seed_repeats_an_unseeded_run(empty):
    first = roc(empty, seed=None)
    pd.testing.assert_frame_equal(
        roc(empty, seed=first.parameters["seed"]).injections, first.injections
    )
    assert not roc(empty, seed=first.parameters["seed"] + 1).injections.equals(first.injections)


def test_injections_avoid_a_masked_sector(empty):
    table = roc(empty, mask=(np.indices((61, 61))[1] > 35), n_injections=12).injections
    assert (table["x"] > 35).all()


def test_companions_in_a_gap_are_reported(empty):
    cube = np.where(np.abs(radii(61) - 20) < 4, np.nan, empty.cube)
    with pytest.warns(StimWarning, match="6 of 6 companions fell where the stim map has no data"):
        assert roc(empty, cube=cube, methods="stim").tpr_at_zero_fp == {"stim": 0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rad_dists": 29}, "outside the field"),
        ({"rad_dists": (10, 40)}, "outside the field"),
        ({"rad_dists": 3}, "inside the mask"),
        ({"rad_dists": 9.9, "mask": 10}, "inside the mask"),
        ({"rad_dists": (8, 25), "mask": np.abs(radii(61) - 16) > 3}, "inside the mask"),
        ({"rad_dists": 6, "algo_dict": {"mask_center_px": 8}}, "inside the mask"),
        ({"flevel": (5, 1)}, "flevel must be"),
        ({"methods": ["stim", "stim"]}, "repeats a name"),
        ({"methods": ["paco"]}, "unknown method 'paco'"),
        ({"n_injections": 0}, "n_injections"),
        ({"starphot": 1e6}, "outshines the star"),
        ({"flevel": 1e-4, "starphot": 0}, "starphot must be positive"),
        ({"transmission": [[5, 15], [0.5, 1]]}, "outside transmission"),
        ({"transmission": [1, 2]}, "two rows"),
    ],
)
def test_bad_requests_are_refused_before_any_trial(empty, monkeypatch, options, message):
    monkeypatch.setattr(_roc, "_trial", None)
    with pytest.raises(ValueError, match=message):
        roc(empty, **options)


def test_the_files_and_the_figure_hold_the_curves(empty, tmp_path):
    result = roc(empty)
    result.write(tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "roc_curves.csv"), result.curves)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "roc_injections.csv"), result.injections)
    record = json.loads((tmp_path / "roc.json").read_text())
    assert (record["format_version"], record["parameters"]["seed"]) == (4, 0)
    assert [len(axes.lines) for axes in result.plot().axes] == [2, 2]


def test_stim_beats_snr_close_to_beta_pic_as_in_the_paper(betapic):
    rates = roc(betapic, 0.25 / betapic.plsc, (600, 900), n_injections=40).tpr_at_zero_fp
    assert rates["stim"] > 0.3
    assert rates["snr"] < 0.15
