"""The checks of `quickcast doctor`. They change nothing. See docs/monitoring.md."""
