"""Downloads, from a server on this machine."""

import http.server
import threading
from functools import partial

import pytest

import colomoto_sbcn as sbcn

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


def test_cell_collective_links(server, tmp_path, monkeypatch):
    import cellcollective

    sbcn.solve(sbcn.example("example1")).save(tmp_path / "model.sbml")
    address = property(lambda self: [f"{server}/{self.id}.sbml"])
    monkeypatch.setattr(cellcollective.CellCollectiveConnector, "sbml_urls", address)
    assert sbcn.load("cellcollective://model:1").nodes == ("x1", "x2", "x3")
