"""From a scanner's readouts to k-space."""
