"""The files in format_1/ were written by version 0.1.0, whose results held these values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vip_stim import read_result

FOLDER = Path(__file__).with_name("format_1")


def test_a_detection_opens_whole():
    result = read_result(FOLDER, kind="detect")
    assert (result.method, result.fap, result.threshold) == ("whitened", None, 3.641620342323112)
    assert result.detection_map.max() == 17.563591907926455
    assert result.inverse_map[result.region].max() == pytest.approx(result.threshold, rel=1e-15)
    assert (result.region.dtype, result.region.sum(), result.frame.shape) == (bool, 748, (31, 31))
    listed = pd.read_csv(FOLDER / "candidates.csv")
    pd.testing.assert_frame_equal(result.candidates, listed, rtol=1e-12)
    assert list(result.side_lobes) == list(listed)
    settings = {"ncomp": (1, 2), "algo_dict": {"svd_mode": "lapack"}, "plsc": 0.02, "fwhm": 4}
    assert (
        settings | {"n_brightest": None, "rot_options": {}}
    ).items() <= result.parameters.items()


def test_curves_and_limits_open_whole():
    roc = read_result(FOLDER / "roc.json")
    assert roc.tpr_at_zero_fp == {"stim": 0.5, "snr": 0.5}
    assert (roc.parameters["rad_dists"], len(roc.injections)) == ((9, 11), 8)
    (row,) = read_result(FOLDER, kind="completeness").limits.itertuples()
    assert (row.flevel, row.flevel_high) == (137.3512762988449, np.inf)
    assert row.reached is True


@pytest.mark.parametrize("kind", ["detect", "roc", "completeness"])
def test_they_can_be_drawn_and_saved_again(kind, tmp_path):
    result = read_result(FOLDER, kind=kind)
    result.write(tmp_path)
    again = read_result(tmp_path)
    assert (repr(again), again.parameters) == (repr(result), result.parameters)
