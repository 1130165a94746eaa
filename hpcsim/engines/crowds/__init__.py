"""Individuals with a trait that take turns in continuous time, any number a site."""
