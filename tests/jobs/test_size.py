import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from vip_stim import derotate, normalized_stim_map, stim_detect, stim_map


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "cube.npy"
    np.save(path, np.random.default_rng(0).normal(size=(600, 128, 128)).astype(">f4"))
    return np.load(path, mmap_mode="r"), np.linspace(0, 90, 600)


def test_mean_maps_stream_a_mapped_cube(mapped):
    cube, angles = mapped
    assert peak_bytes(lambda: stim_map(cube)) < cube.nbytes / 10
    assert peak_bytes(lambda: normalized_stim_map(cube, angles)) < cube.nbytes / 4


def test_stim_detect_stays_under_four_cubes(mapped):
    cube, angles = mapped
    assert (
        peak_bytes(lambda: stim_detect(cube, angles, 4, fap=0.9, verbose=False)) < 4 * cube.nbytes
    )


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((5, 9000, 9000), "limit is 8192"),
        ((2_000_000, 9, 9), "bin them"),
        ((20_000, 5, 9, 9), "channels"),
    ],
)
def test_what_is_past_the_limits_is_refused_unread(shape, message):
    with pytest.raises(ValueError, match=message):
        stim_map(np.broadcast_to(np.float32(1), shape))


@pytest.mark.parametrize(
    "call",
    [derotate, lambda c, a: stim_detect(c, a, 4), lambda c, a: stim_map(c, collapse="median")],
    ids=["derotate", "stim_detect", "median"],
)
def test_what_cannot_fit_is_refused_unread_with_what_would(monkeypatch, call):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e9))
    cube = np.broadcast_to(np.float32(1), (200_000, 1024, 1024))
    with pytest.raises(MemoryError, match=r"8 GB is free; bin the cube to \d+ frames, or crop"):
        call(cube, np.linspace(0, 90, len(cube)))
