import os
import signal
import subprocess
import sys
from itertools import combinations

import pytest

from colomoto_sbcn.logic.satisfiability import Formula


@pytest.mark.skipif(sys.platform == "win32", reason="the test sends itself a POSIX signal")
@pytest.mark.parametrize("solver", ["cadical195", "minisat22"])
def test_ctrl_c_gets_through_the_sat_solver(solver):
    """No solver soon proves that 15 pigeons need 15 holes, so it is at work when Ctrl-C comes."""
    formula = Formula(solver)
    pigeons = [[formula.fresh() for _ in range(14)] for _ in range(15)]
    for holes in pigeons:
        formula.require(*holes)
    for first, second in combinations(pigeons, 2):
        for one, other in zip(first, second, strict=True):
            formula.require(-one, -other)
    press = f"import os, time; time.sleep(0.5); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    with pytest.raises(KeyboardInterrupt), subprocess.Popen([sys.executable, "-c", press]):
        formula.is_satisfiable()
    assert formula.solve([pigeons[0][0], pigeons[1][0]], 1000) is False, "the solver is still whole"
