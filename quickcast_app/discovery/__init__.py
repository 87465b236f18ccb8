"""Works out the topology and its wiring from what the switches and agents show. See docs/discovery.md."""
