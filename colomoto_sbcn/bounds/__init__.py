"""Bound the average cost without exploring states, by linear programmes and trap spaces."""
