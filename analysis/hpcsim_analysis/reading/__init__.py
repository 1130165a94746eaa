"""Results files: opening, combining, and reading them a block at a time."""
