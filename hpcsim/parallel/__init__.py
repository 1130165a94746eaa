"""Ranks: joining MPI, sharing out the work, and exchanging halos."""
