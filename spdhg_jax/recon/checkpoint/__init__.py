"""What `--checkpoint` stores, and when."""
