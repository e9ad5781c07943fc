import pytest

from fastgmres_mpi.machine import memory

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)

    def with_files(files):
        for name, text in ({"proc/meminfo": f"MemAvailable: {64 * 2**20} kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        return tmp_path

    return with_files


def test_ranks_share_the_node(machine):
    assert memory.available_bytes(4, machine({})) == 16 * GIB


def test_a_limit_on_a_parent_cgroup_counts_and_page_cache_does_not(machine):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/step/memory.current": GIB,
        "sys/fs/cgroup/job/memory.max": 8 * GIB,
        "sys/fs/cgroup/job/memory.current": 3 * GIB,
        "sys/fs/cgroup/job/memory.stat": f"anon 5\ninactive_file {GIB}\n",
    }
    assert memory.available_bytes(2, machine(files)) == 3 * GIB


def test_cgroup_version_1(machine):
    files = {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/job\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 4 * GIB,
        "sys/fs/cgroup/memory/job/memory.usage_in_bytes": GIB,
    }
    assert memory.available_bytes(1, machine(files)) == 3 * GIB


def test_slurm_limits(machine, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # SLURM's word for all of it
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert memory.available_bytes(4, machine({})) == 2 * GIB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    assert memory.available_bytes(4, machine({})) == GIB
