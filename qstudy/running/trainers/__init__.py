"""Users' own training code: run in a process of its own, watched, and judged."""
