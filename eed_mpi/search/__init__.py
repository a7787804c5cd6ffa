"""Carries out a plan: window after window, on one group of ranks or on several."""
