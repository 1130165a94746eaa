"""Animals with health that all move at once, over a cover such as grass."""
