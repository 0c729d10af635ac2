"""Run the tasks of a screen or a cohort in this process, on a pool or on a cluster."""
