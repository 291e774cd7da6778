"""`spdhg demo`."""
