"""The real controller, real agents and model switches, joined in memory. Start with world.py."""
