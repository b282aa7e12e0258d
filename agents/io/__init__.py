"""The kernel interfaces that the agents use, in batches where packets are many."""
