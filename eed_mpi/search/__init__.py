"""Carries out what the planner decides, on one group of ranks or on several."""
