"""Space and time: the domain, its stencil and tiles, and the subdomain that a rank holds."""
