from colomoto_sbcn.engine import memory


def test_a_containers_limit_is_seen(tmp_path):
    (tmp_path / "job").mkdir()
    for folder, limit in ((tmp_path, "1000"), (tmp_path / "job", "max")):
        (folder / "memory.max").write_text(limit)
        (folder / "memory.stat").write_text("anon 300\nfile 600\n")
    assert memory.free_in_cgroup(tmp_path, "/job", "memory.max", "anon") == [700]
