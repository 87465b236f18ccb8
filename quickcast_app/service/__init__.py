"""The controller as a process: configuration, listeners, threads, and the loop that owns its state."""
