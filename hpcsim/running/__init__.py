"""Running an experiment: planning it, and taking each replica from its start to its end."""
