"""From bare arrays to a scan: their axes, values and companions."""
