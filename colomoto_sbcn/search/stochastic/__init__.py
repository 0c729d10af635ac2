"""Search for the least average cost of a stochastic problem, from one start or a distribution."""
