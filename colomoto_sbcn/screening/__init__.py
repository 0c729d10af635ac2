"""Solve one problem for every small set of candidate interventions."""
