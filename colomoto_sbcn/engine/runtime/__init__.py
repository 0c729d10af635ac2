"""Run kernels as Python or as machine code, and provide their threads and their clock."""
