"""What `--report` writes: a JSON record, or a page."""
