"""The derivative of a policy's average cost in a keyword: exact, or from one path."""
