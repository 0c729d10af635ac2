"""A controller and a proved lower bound, without a list of the reachable states."""
