"""Reports, tables, plots and the notebook menu."""
