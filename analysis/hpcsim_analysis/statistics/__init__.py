"""Estimators and their errors. Nothing here knows a model."""
