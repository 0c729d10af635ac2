"""Represent logical expressions as circuits, and parse, print, minimise and solve them."""
