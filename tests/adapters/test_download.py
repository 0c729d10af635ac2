"""Downloads, from a server on this machine."""

import http.server
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.adapters import download

TEXT = "A, !B & C\nB, A | !C\nC, C\nD, 1\n"


class Files(http.server.SimpleHTTPRequestHandler):
    """Serves a folder, but fails on broken.cfg and breaks off in short.bnet."""

    def do_GET(self):
        if self.path == "/broken.cfg":
            self.send_error(500)
        elif self.path == "/short.bnet":
            self.send_response(200)
            self.send_header("Content-Length", "100")
            self.end_headers()
            self.wfile.write(b"A, B")
        else:
            super().do_GET()


@pytest.fixture
def server(tmp_path):
    handler = partial(Files, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_urls(server, write):
    write("net.bnet", TEXT)
    assert sbcn.load(f"{server}/net.bnet").to_matrices() == sbcn.load(TEXT).to_matrices()
    write("net.bnet", "A, &\n")
    with pytest.raises(sbcn.ModelError, match=f"^{server}/net.bnet, line 1"):
        sbcn.load(f"{server}/net.bnet")
    with pytest.raises(sbcn.ModelError, match="404"):
        sbcn.load(f"{server}/absent.bnet")


@pytest.mark.parametrize("query", ["", "?raw=true"])
@pytest.mark.parametrize("cfg", ["m.cfg", "m.CFG", "m.bnd.cfg"])
def test_the_cfg_beside_a_url_is_read(server, write, cfg, query):
    write("m.bnd", "node A { rate_up = $up; rate_down = 1; }")
    write(cfg, "$up = 3; A.istate = 1;")
    problem = sbcn.Problem(sbcn.load(f"{server}/m.bnd{query}"), initial="istate", cost={"A": 1})
    assert problem.initial == ({"A": 1},)
    assert sbcn.evaluate(problem).average_cost == pytest.approx(0.75)


def test_a_model_is_known_by_its_content_at_a_url_too(server, write):
    write("m.txt", "node A {}")
    write("m.cfg", "A.istate = 1;")
    assert sbcn.load(f"{server}/m.txt").named_states["istate"] == {"A": 1}


def test_a_missing_cfg_is_named_by_its_url(server, write):
    write("m.bnd", "node A {}")
    with pytest.warns(UserWarning, match=f"^{server}/m.cfg does not exist.*--cfg\\).$"):
        sbcn.load(f"{server}/m.bnd")
    write("m.bnd", "node A { rate_up = $up; }")
    with pytest.raises(sbcn.ModelError, match=f"no value in {server}/m.cfg, which does not"):
        sbcn.load(f"{server}/m.bnd")


def test_a_cfg_that_fails_is_an_error_unless_another_is_named(server, write):
    write("broken.bnd", "node A {}")
    with pytest.raises(sbcn.ModelError, match=f"^{server}/broken.cfg: .*500"):
        sbcn.load(f"{server}/broken.bnd")
    write("other.cfg", "A.istate = 1;")
    net = sbcn.load(f"{server}/broken.bnd", cfg=f"{server}/other.cfg")
    assert net.named_states["istate"] == {"A": 1}


@pytest.mark.parametrize("name", ["absent.bnet", "short.bnet", "bad.bnet", "broken.bnd"])
def test_a_failed_download_leaves_no_file(server, write, tmp_path, monkeypatch, name):
    from colomoto_jupyter import sessionfiles

    write("bad.bnet", "A, &")
    write("broken.bnd", "node A {}")
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setitem(sessionfiles.CFG, "output_dir", str(scratch))
    with pytest.raises(sbcn.ModelError, match=f"^{server}"):
        sbcn.load(f"{server}/{name}")
    assert not any(scratch.iterdir())


@pytest.fixture
def cell_collective(monkeypatch):
    """Loads a link from a local site, whose answers are `reply(path)`: an iterable of bytes."""
    import cellcollective

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            with suppress(OSError):
                for piece in self.server.reply(self.path):
                    self.wfile.write(piece)

    def load(reply):
        site.reply = reply
        return sbcn.load("cellcollective://7:1")

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(cellcollective, "BASEURL_API", f"http://127.0.0.1:{site.server_port}")
        monkeypatch.setattr(download, "_SECONDS_BETWEEN_POLLS", 0.01)
        yield load
        site.shutdown()


def export(model, polls):
    answers = iter([b'{"data": {"ping": false}}'] * polls)

    def reply(path):
        if path == "/exports-status?ping=42":
            return [next(answers, b'{"data": {"ping": true}}')]
        return model if path.endswith("download=true") else [b'{"ping": 42}']

    return reply


def test_cell_collective_links(cell_collective, tmp_path):
    sbcn.solve(sbcn.example("example1")).save(tmp_path / "model.sbml")
    model = [(tmp_path / "model.sbml").read_bytes()]
    for reply in (lambda path: model, export(model, polls=3)):
        assert cell_collective(reply).nodes == ("x1", "x2", "x3")
    with pytest.raises(sbcn.ModelError, match="not understood"):
        cell_collective(lambda path: [b'{"error": 1}'])


def test_a_download_stops_at_the_limit_of_size(cell_collective):
    megabytes = iter([bytes(2**20)] * 80)
    with pytest.raises(sbcn.LimitError, match="32 MiB"):
        cell_collective(export(megabytes, polls=0))
    assert len(list(megabytes)) > 20


def test_a_download_has_a_deadline(cell_collective, monkeypatch):
    monkeypatch.setattr(download, "MAX_DOWNLOAD_SECONDS", 0.2)
    dripping = (time.sleep(0.01) or b" " for _ in range(1000))
    for reply in (export([], polls=1000), export(dripping, polls=0)):
        with pytest.raises(sbcn.LimitError, match="no model after the limit"):
            cell_collective(reply)


def test_the_upp_beside_a_url(server, write):
    write("m.bnd", "node A { rate_up = $k; }")
    write("m.cfg", "$k = 1; A.istate = 0; max_time = 2;")
    write("m.upp", "$k u= p[(A) = 0]; steps = 3")
    for name in ("m.bnd", "m.upp"):
        net = sbcn.load(f"{server}/{name}", cfg={"$k": 2})
        assert sbcn.Problem(net, initial="istate").horizon == 6
    net = sbcn.load(f"{server}/m.bnd", upp=False)
    assert sbcn.Problem(net, initial="istate", cost={"A": 1}).horizon is None
    write("m.upp", "$k u= p[(B) = 0]")
    with pytest.raises(sbcn.ModelError, match=f'^{server}/m.upp, line 1: no node "B"'):
        sbcn.load(f"{server}/m.bnd")
