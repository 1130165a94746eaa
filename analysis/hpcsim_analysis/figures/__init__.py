"""One module for each verb, with a function `draw` from its draft to a figure."""
