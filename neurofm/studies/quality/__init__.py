"""What `check` finds: the faults of recordings, and each session's response to a task."""
