"""From a scan to an image."""
