"""The built-in models, one a file, and the registry that finds models by name."""
