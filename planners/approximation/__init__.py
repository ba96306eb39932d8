"""Features of a state, and potentials that are fitted to them. No state is ever listed."""
