import hashlib
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from astropy.config import set_temp_cache
from astropy.io import fits
from helpers import vip
from numpy.testing import assert_array_equal
from photutils.aperture import CircularAperture
from scipy import ndimage, stats

from vip_stim import derotate, noise, read_sequence
from vip_stim.datasets import _real, kappa_and_files, load_betapic, load_kappa_and, simulate_adi


def test_a_seed_gives_one_sequence():
    first, again, other = (simulate_adi(5, 21, seed=seed).cube for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_speckles_follow_the_modified_rician_law():
    cube = simulate_adi(
        1500, 21, lifetimes=[0.05], starphot=1e12, background=0, read_noise=0, seed=0
    ).cube
    gaussian = []
    for series in cube[:, 3:18:7, 2].T.astype(float):
        law = noise.modified_rician(*noise.fit_modified_rician(series))
        assert stats.kstest(series, law.cdf).pvalue > 0.05
        gaussian.append(stats.shapiro(series).pvalue)
    assert max(gaussian) < 1e-3


def test_lifetimes_set_the_correlation_and_noise_has_its_variance():
    quick, slow = (
        simulate_adi(300, 21, lifetimes=[t], starphot=1e9, seed=0).cube for t in (0.1, 10)
    )
    assert noise.correlation_length(quick) == 1
    assert 7 < noise.correlation_length(slow) < 18  # about 10 ln 5, less for a finite series
    dark = simulate_adi(50, 21, starphot=1e-3, background=64, read_noise=6, seed=0).cube
    assert dark.std() == pytest.approx(10, rel=0.02)


def test_a_companion_has_its_flux_at_its_place():
    data = simulate_adi(10, 41, companions=[(12, 30, 1e6)], starphot=1, seed=0)
    frame = derotate(data.cube, data.angle_list).mean(axis=0)
    aperture = CircularAperture(data.companions.loc[0, ["x", "y"]].to_numpy(), 2)
    assert aperture.to_mask().multiply(frame).sum() == pytest.approx(1e6, rel=0.02)


def test_the_real_files_load_ready_to_use(betapic):
    assert (betapic.cube.shape, betapic.angle_list.shape) == ((61, 101, 101), (61,))
    assert np.ptp(betapic.angle_list) == pytest.approx(81, abs=0.5)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback copy of the repository, with small stand-in files."""
    commit, digests = _real._RELEASES["betapic"]
    folder = tmp_path / "served" / commit
    folder.mkdir(parents=True)
    for name, shape in zip(digests, [(4, 9, 9), (4, 1), (5, 5)], strict=True):
        fits.writeto(folder / name, np.ones(shape, np.float32))
    sums = {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in digests}
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder.parent)) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        monkeypatch.setattr(_real, "_NACO", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setattr(_real, "_KECK", _real._NACO)
        monkeypatch.setitem(_real._RELEASES, "betapic", (commit, sums))
        monkeypatch.delenv("VIP_STIM_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        with set_temp_cache(tmp_path):
            yield folder, requests
        http.shutdown()


def test_files_are_downloaded_once(server):
    assert load_betapic().cube.shape == load_betapic().cube.shape == (4, 9, 9)
    assert len(server[1]) == 3


def test_a_wrong_download_is_refused_and_forgotten(server):
    path = server[0] / "naco_betapic_cube.fits"
    good = path.read_bytes()
    path.write_bytes(good[:-1] + b"x")
    with pytest.raises(OSError, match="SHA-256"):
        load_betapic()
    path.write_bytes(good)
    assert load_betapic().cube.shape == (4, 9, 9)


def test_offline_it_says_what_to_do(server, monkeypatch):
    with socket.socket() as closed:  # bound, but not listening
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(_real, "_NACO", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(OSError, match="If you are offline.*VIP_STIM_DATA"):
            load_betapic()


def test_a_data_folder_is_checked_and_never_falls_back_to_the_network(
    server, monkeypatch, tmp_path
):
    monkeypatch.setenv("VIP_STIM_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="VIP_STIM_DATA is set"):
        load_betapic()
    folder = server[0].rename(tmp_path / "betapic")
    assert load_betapic().angle_list.shape == (4,)
    (folder / "naco_betapic_psf.fits").write_text("other")
    with pytest.raises(OSError, match="SHA-256"):
        load_betapic()
    assert not server[1]


def test_kappa_and_is_downloaded_once_and_copied_under_its_names(server, monkeypatch, tmp_path):
    sums = {}
    for n, name in enumerate(_real._FILES):
        path = server[0].parent / name
        path.parent.mkdir(parents=True, exist_ok=True)
        fits.writeto(path, np.full((8, 8), n, "f4"), fits.Header({"PARANTEL": 190.0 - n}))
        sums[name] = hashlib.sha256(path.read_bytes()).hexdigest()
    with pytest.raises(OSError, match="SHA-256"):
        load_kappa_and()
    monkeypatch.setattr(_real, "_FILES", sums)
    data = load_kappa_and(crop=5)
    assert (data.cube.shape, data.psf_template, data.starphot) == ((9, 5, 5), None, None)
    assert_array_equal(data.cube[:, 0, 0], 190 - data.angle_list)

    folder = tmp_path / "frames"
    assert kappa_and_files(folder) == kappa_and_files(folder) == sorted(folder.iterdir())
    assert_array_equal(read_sequence(folder, angle_key="PARANTEL").cube[:, 0, 0], range(9))
    assert len(server[1]) == 1 + 9
    (folder / "n0005reg.fits").write_text("mine")
    with pytest.raises(FileExistsError, match="n0005reg.fits"):
        kappa_and_files(folder)


def test_kappa_and_b_is_where_the_loader_says(data_folder):
    if not (data_folder / "kappa_and").is_dir():
        pytest.skip("needs kappa_and/ in VIP_STIM_DATA")
    data = load_kappa_and(crop=241)
    frame = vip("psfsub").pca(data.cube, data.angle_list, ncomp=2, imlib="skimage", verbose=False)
    x, y = data.companions.loc[0, ["x", "y"]].round().astype(int)
    near = ndimage.gaussian_filter(frame, 2)[y - 15 : y + 16, x - 15 : x + 16]
    assert np.hypot(*np.subtract(divmod(near.argmax(), 31), 15)) <= 1
