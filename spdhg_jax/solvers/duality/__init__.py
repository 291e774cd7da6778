"""Certificates: by weak duality, every feasible dual point bounds the minimum from below."""
