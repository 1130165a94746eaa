"""The language of rates and parameters: reading it, working it out, and bounding it."""
