"""Every decision of a search, in plain NumPy: which interval, where to cut it, and how to solve a window."""
