"""What `quickcast init` writes for real switches and hosts. See docs/deployment.md."""
