"""The problem: its product, inner product and factorizations, and the C kernel."""
