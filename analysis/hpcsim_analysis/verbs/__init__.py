"""The verbs. Each is a function from results files to a `Finding`."""
