"""Products with a matrix: the C extension, its buffers and its halo exchange."""
