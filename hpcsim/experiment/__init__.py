"""From what a user wrote to a validated experiment."""
