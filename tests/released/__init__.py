"""What each release offered and wrote, and the tests that hold later code to it."""
