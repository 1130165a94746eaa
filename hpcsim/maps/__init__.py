"""Maps: reading their files, working their formulas out on a subdomain, and placing things by them."""
