"""Search for the least average cost of a deterministic problem, from one start."""
