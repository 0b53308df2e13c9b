from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import detect, radii
from hypothesis import given
from hypothesis import strategies as st

from vip_stim import CalibrationWarning, completeness_stim, inject_companions
from vip_stim._jobs.ladder import Ladder
from vip_stim._significance.rates import quantile_ranks


def limits(data, rad_dists=20, **options):
    defaults = {"completeness": 0.5, "n_injections": 12, "ncomp": 2, "seed": 0, "verbose": False}
    arguments = data.cube, data.angle_list, data.psf_template, data.fwhm, rad_dists
    return completeness_stim(*arguments, **{**defaults, **options})


@given(
    st.lists(st.integers(-150, 150), min_size=1, max_size=60),
    st.floats(0.01, 1),
    st.integers(-99, 99),
)
def test_the_ladder_finds_the_order_statistic(steps, fraction, start):
    ladder = Ladder(lambda positions, step: [step >= steps[i] for i in positions], len(steps))
    wanted = int(np.ceil(fraction * len(steps)))
    assert ladder.confirmed(wanted, start) == sorted(steps)[wanted - 1]


def test_the_ladder_gives_nothing_if_positions_are_never_found_together():
    windows = [(0, 20), (30, 60)]
    ladder = Ladder(lambda positions, s: [windows[i][0] <= s < windows[i][1] for i in positions], 2)
    assert ladder.confirmed(2, 0) is None


def test_the_interval_covers_the_true_quantile(rng):
    _, low, high = quantile_ranks(0.9, 100)
    samples = np.sort(rng.random((4000, 100)))
    assert 0.94 < np.mean((samples[:, low - 1] < 0.9) & (samples[:, high - 1] > 0.9)) < 0.98
    assert [quantile_ranks(0.95, n)[2] <= n for n in (71, 72)] == [False, True]


def test_stim_detect_finds_that_fraction_of_fresh_companions_at_the_limit(empty, rng):
    row = limits(empty, completeness=0.7, n_injections=40).limits.iloc[0]
    assert row.flevel_low < row.flevel <= row.flevel_high < np.inf
    assert row.detected >= 0.7

    def found(flux):
        hits = []
        for theta in rng.uniform(0, 360, 60):
            cube, place = inject_companions(
                empty.cube, empty.psf_template, empty.angle_list, flux, 20, theta
            )
            table = detect(empty, cube, ncomp=2).candidates
            hits.append((np.hypot(table.x - place.x[0], table.y - place.y[0]) < 3).any())
        return np.mean(hits)

    assert found(row.flevel) == pytest.approx(0.7, abs=0.18)
    assert found(row.flevel / 2) < 0.3


def test_limits_deepen_outward_with_whitening_and_with_a_looser_fap(empty):
    inner, outer = limits(empty, [14, 26]).limits["flevel"]
    assert outer < inner
    assert limits(empty, 26, fap=0.3).limits["flevel"][0] < outer
    assert limits(empty, 14, method="whitened", ncomp=None).limits["flevel"][0] < inner


@pytest.mark.parametrize("method", ["snr", "slimask", "stim-median"])
def test_other_methods_have_limits(empty, method):
    row = limits(
        empty, method=method, ncomp=[2, 3] if method == "slimask" else 4, n_injections=4
    ).limits.iloc[0]
    assert 50 < row.flevel < 1000
    assert (row.flevel_low, row.flevel_high) == (0, np.inf)  # four positions set no interval


def test_contrast_is_flux_over_starphot_and_workers_change_nothing(empty):
    table = limits(empty, starphot=1e6, plsc=0.02, nproc=2).limits
    assert table["contrast"][0] == pytest.approx(limits(empty).limits["flevel"][0] / 1e6)
    assert table["flevel"][0] == pytest.approx(1e6 * table["contrast"][0])
    assert table["separation_arcsec"][0] == 0.4


def test_it_says_so_where_no_flux_reaches_the_fraction(empty, tmp_path):
    with pytest.warns(CalibrationWarning, match="no flux reaches a completeness of 0.5 at 5 px"):
        result = limits(empty, [5, 25], ncomp=10, n_injections=4)
    assert result.limits["reached"].tolist() == [False, True]
    assert np.isnan(result.limits["flevel"][0])
    assert "no flux reaches it" in result.plot().axes[0].get_legend_handles_labels()[1]
    result.write(tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "completeness.csv"), result.limits)


def test_a_real_source_is_announced_and_not_counted(sim):
    with pytest.warns(CalibrationWarning, match="1 candidate.* of its own"):
        result = limits(sim, completeness=0.025, n_injections=40)
    assert result.limits["flevel"][0] > 10


def test_too_few_positions_are_refused(empty):
    with pytest.raises(ValueError, match="needs n_injections of at least 20"):
        limits(empty, completeness=0.95)


def test_a_separation_without_data_is_refused(empty):
    holed = replace(empty, cube=np.where(radii(61) < 12, np.nan, empty.cube))
    with pytest.raises(ValueError, match="at rad_dists of 6 px the map has no data"):
        limits(holed, [20, 6])
