"""Estimates and costs in, frozen windows out. Plain NumPy."""
