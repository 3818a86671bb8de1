import pytest

from roadfuse.fusion.numerics import machine

MIB = 2**20
LIMITS = {
    "0::/jobs/mine": {
        "jobs/cpu.max": "50000 100000",
        "jobs/mine/cpu.max": "max 100000",
        "jobs/mine/memory.max": 100 * MIB,
        "jobs/mine/memory.current": 70 * MIB,
        "jobs/mine/memory.stat": f"anon 1\ninactive_file {10 * MIB}",
    },
    "3:cpu,cpuacct:/docker/a\n2:memory:/docker/a": {
        "cpu/cpu.cfs_quota_us": 100000,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 100 * MIB,
        "memory/memory.usage_in_bytes": 70 * MIB,
        "memory/memory.stat": f"total_inactive_file {10 * MIB}",
    },
}


@pytest.mark.parametrize("membership", LIMITS)
def test_a_container_s_quota_and_what_it_already_uses_count(membership, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8))
    assert machine.usable_cores() == 8 and machine.free_memory_bytes() > 100 * MIB
    for name, content in (LIMITS[membership] | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (machine.usable_cores(), machine.free_memory_bytes()) == (1, 40 * MIB)
