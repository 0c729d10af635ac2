"""Solves a Markov decision process: least long-run average cost, then least bias, with a proof."""
