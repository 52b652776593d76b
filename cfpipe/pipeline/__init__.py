"""The stages: what is due, its tasks, and what it will cost."""
