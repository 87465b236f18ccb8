"""The topology model, units, and the readers of users' files."""
