"""Evaluates rules on packed states, and numbers the states found. It solves nothing."""
