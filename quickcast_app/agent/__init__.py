"""The end-host daemon: sockets, files, and its connection to the controller."""
