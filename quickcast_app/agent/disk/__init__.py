"""The store that keeps an agent's data in the files under its root."""
