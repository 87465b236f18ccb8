"""The data plane as pure state machines: no sockets, files or clock. See docs/protocol.md."""
