"""First arrivals, near-surface tomography, and source and receiver statics."""
