"""Logical expressions: a gate circuit, with its parser and printer."""
