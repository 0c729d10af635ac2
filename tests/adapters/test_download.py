"""Downloads, from a server on this machine."""

import http.server
import threading
import time
from contextlib import suppress
from functools import partial

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.adapters import download

TEXT = "A, !B & C\nB, A | !C\nC, C\nD, 1\n"


@pytest.fixture
def server(tmp_path):
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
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
