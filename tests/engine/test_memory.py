import distributed

from colomoto_sbcn.engine import memory


def test_a_containers_limit_is_seen(tmp_path):
    (tmp_path / "job").mkdir()
    for folder, limit in ((tmp_path, "1000"), (tmp_path / "job", "max")):
        (folder / "memory.max").write_text(limit)
        (folder / "memory.stat").write_text("anon 300\nfile 600\n")
    assert memory.free_in_cgroup(tmp_path, "/job", "memory.max", "anon") == [700]


def test_a_dask_workers_limit_is_seen():
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(memory_limit="1GB", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert 100e6 < client.submit(memory.safe_memory).result() < 350e6
