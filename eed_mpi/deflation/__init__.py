"""Explicit external deflation: the loop, the coordinator, the deflated operator and V̂."""
