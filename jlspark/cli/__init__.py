"""The `jlspark` command."""
