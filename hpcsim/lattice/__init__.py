"""Geometry and time: tiles, the patch that a rank holds, and the loop over windows."""
