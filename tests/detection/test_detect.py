import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import assert_finds_only, detect, injected, radii
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from vip_stim import derotate, stim_map
from vip_stim._base import messages
from vip_stim._io import results
from vip_stim.datasets import simulate_adi

COLUMNS = ["x", "y", "separation", "theta", "position_angle", "value", "fap", "extended"]
COLUMNS += ["candidate"]


def test_the_table_describes_the_source(sim, residuals):
    result = detect(sim, plsc=0.02)
    (row,) = result.candidates.itertuples()
    assert_allclose([row.x, row.y, row.separation], [30, 50, 20], atol=0.3)
    assert row.separation_arcsec == pytest.approx(0.02 * row.separation)
    assert row.theta == pytest.approx(90, abs=1)
    assert row.value == result.detection_map.max()
    assert 0 < row.fap < 0.01
    derotated = derotate(residuals, sim.angle_list)
    assert_allclose(result.detection_map, stim_map(derotated), atol=1e-5)
    assert_allclose(result.frame[result.region], derotated.mean(axis=0)[result.region], atol=1e-4)


def test_east_is_left_of_north_and_the_strongest_comes_first(empty):
    cube, places = injected(empty, (150, 24.3, 180), (600, 22.4, 45))
    result = detect(empty, cube)
    assert_finds_only(result, *places, within=0.5)
    assert_allclose(result.candidates["position_angle"], [315, 90], atol=1.5)


def test_no_detection_is_an_empty_table_with_its_columns(empty):
    table = detect(empty).candidates
    assert table.empty
    assert list(table) == COLUMNS
    assert table.dtypes.tolist() == ["float64"] * 7 + ["bool", "int64"]


@pytest.mark.parametrize("method", ["stim", "whitened"])
@pytest.mark.parametrize("algo", ["pca", "median_sub"])
@pytest.mark.parametrize("flux", [1e3, 1e4, 1e5])
@pytest.mark.filterwarnings("ignore:a bright source near")
@pytest.mark.slow
def test_a_bright_source_is_one_row_at_its_true_place(planet_free, flux, algo, method):
    cube, places = injected(planet_free, (flux, 28.4, 200))
    result = detect(planet_free, cube, algo=algo, method=method, mask=12)
    assert_finds_only(result, *places, within=0.5)


@pytest.mark.slow
def test_side_lobes_are_listed_apart_and_masking_their_source_does_not_promote_them(empty, rng):
    data = replace(empty, cube=rng.normal(size=empty.cube.shape))
    cube, places = injected(data, (1000, 14, 90), (40, 24, 90))  # the second mimics a lobe
    result = detect(data, cube, algo="median_sub")
    assert_finds_only(result, places[0])
    assert [30, 54] in result.side_lobes[["x", "y"]].to_numpy().tolist()
    hole = np.hypot(*(np.indices((61, 61)) - np.array([44, 30])[:, None, None])) < 4
    assert_finds_only(detect(empty, cube, algo="median_sub", mask=~hole & (radii(61) > 4)))


def test_two_sources_two_fwhm_apart_are_two_rows(empty):
    cube, places = injected(empty, (700, 17, 0), (300, 25, 0))
    assert_finds_only(detect(empty, cube, ncomp=2), *places)


def test_the_mask_hides_a_source(sim):
    assert_finds_only(detect(sim, mask=np.indices((61, 61))[0] < 40))
    assert not detect(sim, mask=10).region[radii(61) < 10].any()


def test_the_figure_has_both_maps_on_one_scale_and_the_threshold(sim):
    result = detect(sim, plsc=0.02)
    frame, direct, opposite, profile = result.plot().axes[:4]
    assert direct.images[0].get_clim() == opposite.images[0].get_clim()
    assert {axes.images[0].origin for axes in (frame, direct, opposite)} == {"lower"}
    offsets = (result.candidates[["x", "y"]].iloc[0] - 30) * [-0.02, 0.02]
    assert_allclose(direct.patches[0].center, offsets)
    assert profile.lines[0].get_ydata()[0] == result.threshold


def test_only_verbose_prints_and_only_plot_draws(sim, capsys):
    detect(sim)
    assert capsys.readouterr() == ("", "")
    assert not pyplot.get_fignums()
    detect(sim, verbose=True, plot=True)
    assert "1 candidate above the stim threshold" in capsys.readouterr().out
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(sim, monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(messages, "_DELAY", 0)
    detect(sim, verbose=True)
    assert ("derotating" in screen.getvalue()) == is_terminal


@pytest.mark.parametrize("fixture", ["sim", "empty"])
@pytest.mark.slow
def test_the_files_hold_the_result(request, fixture, tmp_path):
    result = detect(request.getfixturevalue(fixture), algo_dict={"mask_center_px": 3})
    paths = result.write(tmp_path / "new" / "résultats 1")
    assert sorted(paths) == sorted(paths[0].parent.iterdir())
    assert [path.name for path in paths] == ["stim.fits", "candidates.csv", "stim.png"]
    with fits.open(paths[0], checksum=True) as hdus:
        names = ["PRIMARY", "DETECTION", "INVERSE", "FRAME", "REGION", "CANDIDATES", "SIDE_LOBES"]
        assert [hdu.name for hdu in hdus] == names
        assert_array_equal(hdus["DETECTION"].data, result.detection_map)
        assert_array_equal(hdus["INVERSE"].data, result.inverse_map)
        assert_array_equal(hdus["CANDIDATES"].data["x"], result.candidates["x"])
        header = hdus[0].header
    assert [header[key] for key in ("STIMFMT", "METHOD", "NCOMP", "FAP")] == [4, "stim", 4, 0.01]
    assert header["THRESH"] == pytest.approx(result.threshold)
    assert (header["ALGODICT"], header["NUMPYVER"]) == ('{"mask_center_px": 3}', np.__version__)
    pd.testing.assert_frame_equal(
        pd.read_csv(paths[1], dtype=dict(result.candidates.dtypes)), result.candidates
    )
    assert pyplot.imread(paths[2]).std() > 0.1


def test_files_are_not_replaced_unasked(sim, tmp_path):
    (tmp_path / "stim.png").write_text("mine")
    result = detect(sim)
    with pytest.raises(FileExistsError, match="stim.png exists"):
        result.write(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    result.write(tmp_path, overwrite=True)
    assert (tmp_path / "stim.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_write_leaves_things_as_they_were(sim, tmp_path, monkeypatch):
    def full_disk(result, path):
        path.write_text("half")
        raise OSError("no space left")

    (tmp_path / "stim.fits").write_text("earlier")
    monkeypatch.setattr(results, "save", full_disk)
    for folder in (tmp_path, tmp_path / "a" / "b"):
        with pytest.raises(OSError, match="no space"):
            detect(sim).write(folder, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.filterwarnings("ignore::vip_stim.CalibrationWarning")
def test_an_equal_binary_is_reported_at_its_core_not_at_its_lobes():
    data = simulate_adi(20, 51, companions=[(15, 90, 1e6)], seed=0)
    assert_finds_only(detect(data, ncomp=10), (25, 40))
