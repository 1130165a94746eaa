"""The ways to store and advance a lattice, on which every model is built."""
