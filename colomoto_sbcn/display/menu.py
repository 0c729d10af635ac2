"""Add the plugin's menu to CoLoMoTo notebooks."""

import builtins
from typing import Any


def _entry(name: str, *lines: str) -> dict[str, Any]:
    return {"name": name, "snippet": list(lines)}


_PLOTS = {
    "run": "Run",
    "ostg": "Optimal state transition graph",
    "influence": "Influence graph",
    "classes": "Initial states by cost",
}
MENU = [
    _entry(
        "Load a model",
        "import colomoto_sbcn as sbcn",
        'net = sbcn.load("model.bnet", inhibit=["A"], activate=["B"])',
    ),
    _entry("Find attractors", 'starts = net.attractors(where="!C")'),
    _entry(
        "State a problem",
        'problem = sbcn.Problem(net, initial=[], cost={"!C": 10, "A_off": 1, "B_on": 1})',
    ),
    _entry("Load the T-LGL example", 'problem = sbcn.example("tlgl")'),
    "---",
    _entry(
        "Plan a schedule",
        'dish = problem.replace(updating="asynchronous", interval=5, horizon=20)',
        "best = sbcn.plan(dish, max_changes=2)",
        "best",
    ),
    _entry("Solve", "controller = sbcn.solve(problem)", "controller"),
    _entry("Make it asynchronous", 'problem = problem.replace(updating="asynchronous")'),
    _entry("Evaluate a treatment", 'sbcn.evaluate(problem, ["A_off"])'),
    _entry("Screen drug pairs", 'sbcn.screen(problem, inhibit="all", size=2)'),
    {
        "name": "Plot",
        "sub-menu": [_entry(title, f'controller.plot("{kind}")') for kind, title in _PLOTS.items()],
    },
    {
        "name": "Take the closed loop to",
        "sub-menu": [
            _entry(tool, f"loop = controller.to_{tool.lower()}()")
            for tool in ("minibn", "PyBoolNet", "bioLQM", "AEON", "MaBoSS")
        ],
    },
    _entry("Save as SBML-qual", 'controller.save("closed_loop.sbml")'),
]


def install_menu() -> None:
    """Add the menu if this process runs under IPython."""
    if not hasattr(builtins, "get_ipython"):  # spares scripts the import of pandas
        return
    import logging

    def is_news(record: logging.LogRecord) -> bool:
        """Filter out the warning that ipylab is missing, which would come at every import.

        Without ipylab there is just no menu.
        """
        return "ipylab" not in record.getMessage()

    logger = logging.getLogger("colomoto_jupyter")
    logger.addFilter(is_news)
    try:
        from colomoto_jupyter import IN_IPYTHON, jupyter_setup
    finally:
        logger.removeFilter(is_news)
    if IN_IPYTHON:
        jupyter_setup("colomoto_sbcn", label="SBCN", menu=MENU)
