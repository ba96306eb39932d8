"""For a Markov chain or process with numbered states, and a path of it."""
