"""Users' own models: loading them from a file, and finding and explaining their mistakes."""
