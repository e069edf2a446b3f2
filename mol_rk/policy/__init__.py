"""Which of several mechanisms a run takes, and why: pure functions with their cost constants."""
