"""The `quickcast` command: one module per subcommand."""
