"""Turns routes into groups and flows, and keeps track of what each switch has confirmed. No I/O."""
