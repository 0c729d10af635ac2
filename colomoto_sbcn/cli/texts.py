"""Hold the longer texts of ``--help``."""

EXIT_CODES = (
    "exit codes: 0 a result, 1 another error, 2 a bad option, 3 bad model, 4 bad problem, "
    "5 infeasible, 6 a limit was met, 130 interrupted"
)


PROBLEM_FILE = """\
the problem file (`colomoto-sbcn init MODEL` writes one):
  model = "cell.sbml"         BNET, SBML-qual, GINML, MaBoSS, AEON and more
  modes = { wild = "a.sbml", mutant = "b.sbml" }    or switched subsystems
  cfg = "run.cfg"             a MaBoSS model's settings, if not named like it
  upp = "dish.upp"            its UPMaBoSS updates likewise, or false for none
  inhibit = ["MEK"]           adds an input MEK_off; activate adds X_on
  drugs = { D = { A = 0, B = 0 } }    an input with several targets
  inputs = ["Drug"]           nodes that the controller sets directly
  fixed = { p53 = 0 }         nodes held at a level, or a stored perturbation
  initial = ["EGF", "RAS"]    the nodes that are on, "all", or a stored state
  updating = "asynchronous"   by default, all nodes update together
  target = "Apoptosis"        least cost until this holds; by default, the long-run average
  horizon = 20                or least cost up to this time, with a table [terminal_cost]
  interval = 5                each action is held for so long
  washout = 40                untreated time before the terminal cost is read, or "settled"
  division = { Proliferation = 0.02 }    rates, or one expression for an event
  death = "Apoptosis"         likewise; the cost is then by default the living cells
  preculture = 100            time in plain medium before time 0, or "settled"
  time_unit = "h"             a label for reports and plots
  pharmacology = { MEK_off = { ec50 = 2, half_life = 8, unit = "uM" } }
                              doses of these inputs are concentrations
  discount = 0.9              or least sum, with later steps counting less
  worst_case = true           an adversary picks among the outcomes of chance
  constraints = ["!Necrosis"] what must hold at every step
  max_active = 2              the most inputs on at once

  [cost]                      paid for each expression that holds; keep it last
  "!Apoptosis" = 10
  "level(Growth)" = 2
  MEK_off = 1
"""
PLAN_TABLE = """\
  [plan]                      the options of plan; those on the command line win
  max_changes = 2
  max_drugs = 2
  max_time_on = { MEK_off = 10 }
  doses = { MEK_off = [0.5, 1] }
  period = 6                  for a problem without a horizon
  worst = true                judge a cohort by its worst member
  min_viability = 0.9         of the cells to spare

  [spare]                     cells that are to live: the keys in which they differ
  division = { Proliferation = 0.005 }

  [cohort]                    one schedule for many members, from one of:
  models = "patients"         a folder, a zip or a list, of models or .cfg files
  perturbations = true        the mutants that the model's file stores
  profiles = { mutations = "mutations.csv", expression = "rna.csv" }
  random_rates = { fold = 3, size = 20 }
  members = { usual = {}, slow = { rates = { AKT = 0.1 } } }
  weights = { usual = 99, slow = 1 }        for any of them; by default equal
"""
TABLE = """\
the table is a CSV or MIDAS file, with a row for each well, and these headings:
  an input        its dose, held from time 0; empty is 0
  time            when the row was read; by default as the problem says
  member          whose row it is, in a cohort
  schedule        the file of a schedule, in place of doses
  a node, an expression, cells, viability or cost
                  what was measured; empty is not measured
for an example, run `colomoto-sbcn example plate --write FOLDER`
"""
METHODS = """\
methods:
  auto     howard for what is small, then bounds and howard in turn
  howard   lists every reachable state; exact, or an error at a limit
  karp     the same by the paper's Algorithm 2, for small problems
  bounds   searches without a list; at the time limit (60 s by default) it
           gives the best controller found, and a proved lower bound
"""
