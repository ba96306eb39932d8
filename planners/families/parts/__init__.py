"""What the families' rules and lower bounds are built from."""
