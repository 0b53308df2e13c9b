"""The whitened search on short, two-roll, spoiled and crowded sequences."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import METHODS, assert_finds_only, detect, injected, radii
from numpy.testing import assert_allclose

from benchmarks.constants import wrong_fields
from vip_stim import (
    AngleWarning,
    CalibrationWarning,
    Observation,
    inject_companions,
    residual_cube,
    stim_detect,
)
from vip_stim.datasets import simulate_adi

KAPPA_AND_B = (49.7, 177.9)  # 0.907″ at 50.5°
pytestmark = pytest.mark.filterwarnings("ignore:.*of rotation moves a source")


def whitened(data, cube=None, **options):
    return detect(
        data, cube, **{"method": "whitened", "psf_template": data.psf_template, **options}
    )


@pytest.fixture(scope="module")
def wide():
    return simulate_adi(40, 81, seed=21)


@pytest.mark.parametrize("kept", [range(9), range(6), range(3, 9), (0, 1, 3, 5, 7, 8)])
@pytest.mark.slow
def test_kappa_and_b_is_listed_alone_in_nine_frames_or_six(kappa_and, kept):
    data = replace(
        kappa_and, cube=kappa_and.cube[list(kept)], angle_list=kappa_and.angle_list[list(kept)]
    )
    result = whitened(data)
    assert_finds_only(result, KAPPA_AND_B)
    assert not result.candidates["extended"].any()


@pytest.mark.parametrize("method", METHODS)
def test_five_frames_are_enough_for_any_method(method):
    data = simulate_adi(5, 61, seed=0)
    result = stim_detect(data.cube, data.angle_list, 4, method=method, verbose=False)
    assert np.max(result.parameters["ncomp"]) == (None if method == "whitened" else 2)
    assert 0 < result.detection_map[result.region].max() < result.threshold < np.inf


def test_the_default_ncomp_follows_the_distinct_angles(sim):
    def default(angles):
        return stim_detect(sim.cube, angles, 4, verbose=False).parameters["ncomp"]

    assert default(sim.angle_list) == 10
    assert default(80 * np.arctan(np.linspace(-9, 9, 30)) / np.pi) == 10  # near the zenith
    assert default(np.repeat([0, 30], 15) + np.linspace(0, 0.1, 30)) == 1
    with pytest.warns(AngleWarning, match="only 2 distinct angles, ncomp=4"):
        detect(sim, angle_list=np.repeat([0, 30], 15))
    short = sim.cube[::5], sim.angle_list[::5]
    assert_allclose(residual_cube(*short), residual_cube(*short, ncomp=3))


@pytest.mark.parametrize("has_template", [True, False])
@pytest.mark.parametrize("roll", [10, 25])
@pytest.mark.parametrize("flux", [60, 600, 6e3, 6e4, 6e5])
def test_two_rolls_show_a_planet_of_any_brightness(wide, rng, flux, roll, has_template):
    still = wide.cube[0] + rng.normal(0, 3, (16, 81, 81))
    data = replace(wide, cube=still, angle_list=np.repeat([100.0, 100 + roll], 8))
    cube, places = injected(data, (flux, 29.3, 70))
    result = whitened(data, cube, psf_template=data.psf_template if has_template else None)
    assert_finds_only(result, *places)
    assert not result.candidates["extended"].any()


def test_spikes_and_wandering_hot_pixels_neither_hide_nor_move_a_faint_planet(wide, rng):
    cube, places = injected(wide, (110, 25, 0))
    clean = whitened(wide, cube)
    hot = rng.integers(3, 78, (2, 10))
    for frame in cube:
        frame[tuple(rng.integers(0, 81, (2, 3)))] += rng.uniform(2e3, 2e4, 3)
        frame[tuple(hot + rng.integers(-2, 3, (2, 1)))] += 1500
    cube[20, 41, 66] += 2e4
    spoiled = whitened(wide, cube)
    assert_finds_only(spoiled, *places)
    assert_finds_only(spoiled, clean.candidates.loc[0, ["x", "y"]].to_numpy(float), within=0.3)


@pytest.mark.parametrize(
    ("ratio", "flaw"), [(100, None), (1000, None), (100, "template"), (100, "flicker")]
)
@pytest.mark.parametrize("fixture", ["wide", "planet_free"])
@pytest.mark.slow
def test_a_faint_planet_beside_a_binarys_track_is_a_candidate(request, rng, fixture, ratio, flaw):
    data = request.getfixturevalue(fixture)
    faint = 120 if fixture == "wide" else 60
    light = 1 + 0.1 * rng.normal(size=len(data.cube)) * (flaw == "flicker")
    companions = (ratio * faint * light, 6 * data.fwhm, 200), (faint, 7.5 * data.fwhm, 225)
    cube, places = injected(data, *companions)
    result = whitened(data, cube, psf_template=None if flaw == "template" else data.psf_template)
    assert_finds_only(result, *places, within=1.2)
    assert_allclose(result.candidates.loc[0, ["x", "y"]].to_numpy(float), places[0], atol=0.1)
    assert not result.candidates["extended"].any()


@pytest.mark.slow
def test_the_threshold_hardly_varies_between_like_cubes():
    cubes = [simulate_adi(12, 61, seed=seed) for seed in range(20)]
    for method in ("whitened", "stim"):
        thresholds = [detect(data, method=method).threshold for data in cubes]
        assert np.divide(*np.quantile(thresholds, [0.9, 0.1])) < 1.15


@pytest.mark.slow
def test_faint_companions_at_two_fwhm_are_listed_on_real_speckles(planet_free):
    listed = 0
    for theta in range(0, 360, 45):
        cube, (place,) = injected(planet_free, (500, 9.6, theta))
        table = whitened(planet_free, cube).candidates
        listed += (np.hypot(table.x - place[0], table.y - place[1]) < 2.4).any()
    assert listed >= 6


@pytest.mark.parametrize("method", ["stim", "whitened"])
def test_a_star_between_pixels_gives_the_same_place(sim, method):
    from scipy import ndimage

    moved = ndimage.shift(sim.cube, (0, -2.5, 3.5), order=5, mode="nearest")
    result = detect(sim, moved, method=method, cxy=(33.5, 27.5), mask=radii(61) > 0)
    assert_finds_only(result, (30, 50), within=0.4)
    assert result.parameters["cxy"] == (33.5, 27.5)


@pytest.mark.parametrize("flux", [3e3, 3e4])
def test_a_field_star_in_the_frames_corner_is_named_and_gives_no_candidate(wide, flux):
    cube, places = injected(wide, (flux, 35, 45), (700, 16, 200))
    with pytest.warns(CalibrationWarning, match="frames' corners"):
        assert_finds_only(whitened(wide, cube[:, 10:-10, 10:-10]), places[1] - 10)


@pytest.mark.parametrize("seed", [5, 7])
@pytest.mark.parametrize("second", [(16, 54.3, 3000), (20, 40, 1000)])
def test_a_pair_one_fwhm_apart_is_two_rows(second, seed):
    data = simulate_adi(24, 51, companions=[(16, 40, 3000), second], seed=seed)
    assert_finds_only(whitened(data), *data.companions[["x", "y"]].to_numpy(), within=0.5)


@pytest.mark.parametrize(("n_frames", "seed"), [(50, 117), (100, 10), (600, 20)])
@pytest.mark.slow
def test_a_ring_that_the_gaussian_template_lacks_is_no_candidate(sim, n_frames, seed):
    """In these draws the first ring passes the threshold before the template is mended."""
    rng, angles = np.random.default_rng(seed), np.linspace(0, 90, n_frames)
    noise = rng.standard_normal((n_frames, 101, 101), "f4")
    place = rng.uniform(18, 38), rng.uniform(0, 360)
    cube, truth = inject_companions(
        noise, sim.psf_template, angles, 855 / n_frames**0.5, *place, fwhm=4
    )
    found = stim_detect(cube, angles, 4, method="whitened", verbose=False).candidates
    assert_allclose(found[["x", "y"]], truth[["x", "y"]], atol=0.2)


def points_of(data, cube=None):
    arguments = data.cube if cube is None else cube, data.angle_list, data.fwhm, data.psf_template
    return Observation(*arguments, smear=0)


@pytest.mark.parametrize("way", [0, 50, 90])
@pytest.mark.parametrize("ratio", [1, 3])
def test_a_pair_one_fwhm_apart_is_measured_as_two(way, ratio):
    second = 22 + 4 * np.exp(1j * np.radians(way))
    stars = [(22, 40, 300 * ratio), (abs(second), 40 + np.angle(second, deg=True), 300)]
    data = simulate_adi(40, 81, rotation=60, companions=stars, seed=3)
    rows = points_of(data).measure(verbose=False).companions
    assert len(rows) == 2
    for true in data.companions.itertuples():
        row = rows.loc[np.hypot(rows.x - true.x, rows.y - true.y).idxmin()]
        assert np.hypot(row.x - true.x, row.y - true.y) < 0.5
        assert row.flevel == pytest.approx(true.flevel, abs=3.5 * row.flevel_error)


def test_stars_in_a_row_are_points():
    stars = [(25, 40 + 16 * n, 800) for n in range(4)]
    found = points_of(simulate_adi(30, 81, companions=stars, seed=2)).detect(verbose=False)
    assert found.candidates["extended"].tolist() == [False] * 4


def test_a_negative_source_is_removed_and_reported_and_hides_no_planet():
    data = simulate_adi(40, 81, rotation=60, companions=[(27, 200, 200)], seed=1)
    cube, _ = injected(data, (-1500, 25, 100))
    with pytest.warns(CalibrationWarning, match="negative source .* at x=36, y=65"):
        (row,) = points_of(data, cube).detect(verbose=False).candidates.itertuples()
    assert row.theta == pytest.approx(200, abs=2)


def test_the_map_shows_the_whitened_data_at_a_source():
    data = simulate_adi(30, 61, seed=5)
    arguments = data.angle_list, data.fwhm, data.psf_template
    smeared = sum(
        inject_companions(0 * data.cube, arguments[2], arguments[0], 700, r, 0, fwhm=4).cube
        for r in (19, 21)
    )
    result = Observation(data.cube + smeared, *arguments).detect(verbose=False)
    image, (value,) = result.detection_map, result.candidates["value"]
    assert image[30, 50] == pytest.approx(value)
    assert image[30, [48, 52]].mean() > image[[28, 32], 50].mean() + 0.1 * value  # it is not round
    assert image[27:34, 47:54].min() < -5  # whitening gives it a dark ring, beyond the noise


@pytest.mark.filterwarnings("ignore::vip_stim.StimWarning")
@pytest.mark.parametrize("width", [4, 5, 5.5, 6.5, 8])
def test_a_search_and_a_measurement_call_the_same_sources_extended(empty, width):
    blob = 0.5 ** (2 * radii(41) / width) ** 2
    cube = inject_companions(empty.cube, blob, empty.angle_list, 4000, 21, 0, fwhm=4).cube
    obs = Observation(cube, empty.angle_list, empty.fwhm, empty.psf_template)
    rows = obs.detect(verbose=False).candidates[:1]
    assert obs.measure(rows, verbose=False).companions.extended[0] == rows.extended[0]
    assert rows.extended[0] == (width > 6)


@pytest.mark.filterwarnings("ignore::vip_stim.StimWarning")
@pytest.mark.slow
def test_no_field_of_the_constants_benchmark_gains_or_loses_a_point():
    assert wrong_fields() == "none"
