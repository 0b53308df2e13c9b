import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from vip_stim._prepare import cubes

GB = 10**9
NO_LIMIT = 2**63 - 4096  # as version 1 writes it


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out the files of a Linux machine with 64 GB free."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    monkeypatch.setattr(cubes, "_PROCESS", tmp_path)

    def lay_out(version, group, folders, root="/"):
        line, kind, names = {
            1: (
                "4:cpu,memory",
                "cgroup cgroup rw,cpu,memory",
                ("limit_in_bytes", "usage_in_bytes"),
            ),
            2: ("0:", "cgroup2 cgroup2 rw", ("max", "current")),
        }[version]
        (tmp_path / "cgroup").write_text(f"9:name=systemd:/other\n{line}:{group}\n")
        (tmp_path / "mountinfo").write_text(
            f"31 23 0:28 / {tmp_path}/pids rw - cgroup cgroup rw,pids\n"
            f"32 23 0:29 {root} {tmp_path}/fs rw,relatime shared:9 - {kind}\n"
        )
        for name, (limit, used, stats) in folders.items():
            folder = tmp_path / "fs" / name
            folder.mkdir(parents=True, exist_ok=True)
            for file, text in zip((*names, "stat"), (limit, used, stats), strict=True):
                (folder / f"memory.{file}").write_text(f"{text}\n" if text != "" else "")

    return lay_out


def assert_free(size, message):
    cubes.check_memory(size, (100, 10, 10), "it")
    with pytest.raises(MemoryError, match=message):
        cubes.check_memory(size + 1, (100, 10, 10), "it")


@pytest.mark.parametrize(("version", "prefix"), [(1, "total_"), (2, "")])
def test_a_cgroups_file_cache_is_free_but_its_shared_memory_is_not(system, version, prefix):
    stats = "\n".join(f"{prefix}{name} {GB}" for name in ("active_file", "inactive_file", "shmem"))
    system(version, "/job", {"job": (8 * GB, 7 * GB, stats)})
    assert_free(3 * GB, r"3 GB is free under the cgroup limit of 8 GB \(.*job\); bin the cube")


@pytest.mark.parametrize(("version", "none"), [(1, NO_LIMIT), (2, "max")])
def test_the_nested_cgroup_with_least_room_binds(system, version, none):
    folders = {"a": (9 * GB, 8 * GB, ""), "a/b": (4 * GB, GB, ""), "a/b/c": (none, GB, "")}
    system(version, "/a/b/c", folders)
    assert_free(GB, r"limit of 9 GB \(.*a\)")


def test_a_container_sees_its_group_at_the_mount_and_the_limits_above_it(system):
    stats = f"hierarchical_memory_limit {2 * GB}"
    system(1, "/docker/abc", {"": (NO_LIMIT, GB, stats)}, root="/docker/abc")
    assert_free(GB, "cgroup limit of 2 GB")


@pytest.mark.parametrize("limit", ["max", 100 * GB, "nonsense", None])
def test_without_a_tighter_limit_the_machine_binds(system, limit):
    if limit:  # else there are no such files, as on macOS and Windows
        system(2, "/", {"": (limit, GB, "")})
    assert_free(64 * GB, "64 GB is free; bin")


def test_a_group_over_its_limit_has_nothing_free(system):
    system(2, "/", {"": (GB, 2 * GB, "")})
    with pytest.raises(MemoryError, match=" 0 GB is free under"):
        cubes.check_memory(1, (100, 10, 10), "it")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_the_address_space_limit_refuses_just_what_cannot_be_allocated():
    code = """
import resource, psutil
from vip_stim._prepare.cubes import check_memory
limit = psutil.Process().memory_info().vms + 100_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for size in (80_000_000, 120_000_000):
    for attempt in (lambda: check_memory(size, (9, 9, 9), "it"), lambda: bytes(size)):
        try:
            attempt()
            print("fits")
        except MemoryError as error:
            print("refused", error)
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert [line.split()[0] for line in lines] == ["fits", "fits", "refused", "refused"]
    assert "RLIMIT_AS" in lines[2]
