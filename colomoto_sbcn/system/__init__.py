"""Compile a problem to bits and gates, make it smaller, pack its starts and replay its runs."""
