import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.system import reduction


def test_the_replay_catches_a_wrong_reduction(monkeypatch):
    monkeypatch.setattr(reduction, "agreed_bits", lambda problem: {("A", 1): True})
    problem = sbcn.Problem(sbcn.load({"A": "A"}), initial=[], cost={"A": 1})
    with pytest.raises(sbcn.SBCNError, match="internal check failed"):
        sbcn.solve(problem)
