"""Penalized empirical likelihood and exponential tilting."""
