"""Approximate inverses of K, applied to a whole block of vectors."""
