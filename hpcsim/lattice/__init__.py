"""Space and time: the domain, its tiles, the patch that a rank holds, and the loop over steps."""
