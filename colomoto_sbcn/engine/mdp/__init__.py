"""Solve Markov decision processes in floating point, with proved bounds on the result.

The objectives are the long-run average cost and then the bias, the discounted cost, the cost of a
finite horizon, and the cost of reaching a goal.
"""
