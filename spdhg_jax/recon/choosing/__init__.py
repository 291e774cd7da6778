"""What a user has left open, read from the scan."""
