"""What touches packets: sender, receiver, router, and the laws that they run."""
