"""For a single queue: the times of its jobs, or the rates of its fluid."""
