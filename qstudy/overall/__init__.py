"""One score across a study's problems, for each method."""
