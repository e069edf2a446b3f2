"""The memory limit, read from made-up files of the kernel."""

import os
import sys
from types import SimpleNamespace

import pytest

from mol_rk.runtime import memory

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("kind", "cgroup", "root", "limits"),
    [
        ("cgroup2", "0::/job/step", "/", {f"job/step/{V2}": "max", f"job/{V2}": 1000}),
        ("cgroup2", "0::/job/step", "/", {f"job/step/{V2}": 1000, f"job/{V2}": 2000}),
        ("cgroup2", "0::/", "/", {V2: 1000, f"other/{V2}": 10}),
        ("cgroup", "5:cpu:/other\n4:memory:/a/b\n0::/", "/", {f"a/{V1}": 1000, f"other/{V1}": 10}),
        ("cgroup", "4:cpu,memory:/docker/id/a", "/docker/id", {V1: 2000, f"a/{V1}": 1000}),
        ("cgroup", "4:memory:/", "/docker/id", {V1: 1000}),
    ],
)
def test_the_least_limit_of_the_cgroup_and_its_parents(
    tmp_path, monkeypatch, kind, cgroup, root, limits
):
    mount = tmp_path / "control groups"
    for name, limit in limits.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{limit}\n")
    escaped = mount.as_posix().replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(f"{cgroup}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 disk rw\n2 1 0:9 {root} {escaped} rw shared:4 - {kind} none rw\n"
    )
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.memory_limit() == 1000


def test_a_system_without_sysconf_or_cgroups(tmp_path, monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=8e9))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.memory_limit() == 8e9
