"""One module for each topology format. Each has `read`, which fills a Draft, and `write`."""
