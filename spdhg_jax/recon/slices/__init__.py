"""From a scan to one problem a slice. What the slices share is worked out once."""
