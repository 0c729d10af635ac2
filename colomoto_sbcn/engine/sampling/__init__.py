"""Advance many random runs of a closed loop, in continuous time or in synchronous steps.

The closed loop is a gate program in flat arrays, which both kinds of updating share. The runs are
spread over all threads, and a seed gives the same runs on any number of them.
"""
