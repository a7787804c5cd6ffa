"""Looks at the spectrum, which give the planner its estimates."""
