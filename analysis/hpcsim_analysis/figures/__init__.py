"""One module for each verb, with a function `draw` from its builder to a figure."""
