"""The kinds of problem. Each has a product, an inner product and a shifted matrix."""
