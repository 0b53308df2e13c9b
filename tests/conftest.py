import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from vip_stim import residual_cube
from vip_stim.datasets import load_betapic, load_kappa_and, simulate_adi

# For pytest's workers and the notebooks' kernels, which would otherwise crowd each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("VIP_STIM_DATA")
    if not folder or not (Path(folder) / "betapic").is_dir():
        pytest.skip("needs the real data: set VIP_STIM_DATA (see docs/contributing.md)")
    return Path(folder).resolve()


def _frozen(data):
    """Read-only, so that any function which writes to its input fails."""
    for array in (data.cube, data.angle_list, data.psf_template):
        array.flags.writeable = False
    return data


@pytest.fixture(scope="session")
def betapic(data_folder):
    return _frozen(load_betapic())


@pytest.fixture(scope="session")
def planet_free(data_folder):
    return _frozen(load_betapic(planet_free=True))


@pytest.fixture(scope="session")
def betapic_residuals(betapic):
    return residual_cube(betapic.cube, betapic.angle_list, ncomp=10)


@pytest.fixture(scope="session")
def sim():
    """One companion, at x=30, y=50."""
    return _frozen(simulate_adi(30, 61, companions=[(20, 90, 500)], seed=1))


@pytest.fixture(scope="session")
def empty():
    return _frozen(simulate_adi(30, 61, seed=1))


@pytest.fixture(scope="session")
def residuals(sim):
    found = residual_cube(sim.cube, sim.angle_list, ncomp=4)
    found.flags.writeable = False
    return found


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def kappa_and(data_folder):
    if not (data_folder / "kappa_and").is_dir():
        pytest.skip("needs kappa_and/ in VIP_STIM_DATA")
    return load_kappa_and(crop=241)


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    skips = reporter.stats.get("skipped", ()) if reporter else ()
    if count := sum("VIP_STIM_DATA" in str(report.longrepr) for report in skips):
        reporter.write_line(
            f"{count} tests need real data: fetch the files that docs/contributing.md lists, and "
            "set VIP_STIM_DATA to their folder."
        )
