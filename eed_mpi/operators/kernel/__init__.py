"""The fused sparse kernel: the C extension, its buffers and its halo exchange."""
