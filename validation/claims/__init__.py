"""Each paper's claims, and the measurements that judge them."""
