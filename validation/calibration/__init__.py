"""Experiments with known answers, and what the analysis must make of them."""
