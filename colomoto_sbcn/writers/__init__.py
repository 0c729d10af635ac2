"""Write closed loops, runs, graphs and problem templates to files, in several formats."""
