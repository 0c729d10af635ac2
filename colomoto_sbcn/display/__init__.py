"""Show results as reports, tables and plots, and provide progress bars and the notebook menu."""
