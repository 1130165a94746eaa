"""Networks of one-site and two-site reactions, run from a table."""
