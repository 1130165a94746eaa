"""The results file, its writers and lock, and checkpoints."""
