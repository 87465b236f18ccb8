"""The traffic-engineering server as a state machine: events and the time in, commands out."""
