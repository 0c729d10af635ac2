"""Laws as rules over the nodes: making them, and running the closed loops that they give."""
