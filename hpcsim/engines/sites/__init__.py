"""Lattices with one state a site."""
