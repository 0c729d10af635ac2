"""Small problems about schedules, whose answers can be worked out by hand."""

import math

import colomoto_sbcn as sbcn

RULES = {"Primed": "Primed", "Dead": "Dead | Primed & Toxin", "Marker": "Dead"}
BEST = 1 - (1 - math.exp(-2)) ** 2
"""The cost of priming until time 2 and then giving the toxin, in `priming`."""
PROBLEM_FILE = """\
model = { Primed = "Primed", Dead = "Dead | Primed & Toxin", Marker = "Dead" }
inputs = ["Toxin"]
activate = ["Primed"]
initial = []
updating = "asynchronous"
max_active = 1
interval = 1
horizon = 4
terminal_cost = { "!Dead" = 1 }
"""


def priming(rules=RULES, **keys):
    """The toxin kills only primed cells, and the two drugs cannot be given together."""
    net = sbcn.load(rules, inputs=["Toxin"], activate=["Primed"])
    stated = {"initial": [], "updating": "asynchronous", "max_active": 1, "interval": 1}
    return sbcn.Problem(net, **stated | {"horizon": 4, "terminal_cost": {"!Dead": 1}} | keys)


def in_turn(first=2, second=2):
    return sbcn.Schedule([(first, ["Primed_on"]), (second, ["Toxin"])])


def survivors(first, second, priming_rate=1, death_rate=1):
    return 1 - (1 - math.exp(-priming_rate * first)) * (1 - math.exp(-death_rate * second))
