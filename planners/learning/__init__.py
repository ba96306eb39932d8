"""Planners that learn a policy from one sample path."""
