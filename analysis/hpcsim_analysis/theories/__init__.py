"""Deterministic approximations of the models."""
