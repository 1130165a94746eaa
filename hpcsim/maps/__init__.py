"""Maps: reading their files, rasterising their formulas, and placing things by them."""
