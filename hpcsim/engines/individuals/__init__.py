"""What the two engines with several individuals a site share."""
