"""A policy's decisions and its regret, as Matplotlib figures."""
