"""How kernels run: as Python or as machine code, on which threads, and by which clock."""
