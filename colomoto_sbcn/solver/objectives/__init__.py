"""Totals and games: every objective but the plain long-run average."""
