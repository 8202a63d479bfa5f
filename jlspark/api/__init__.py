"""The functions that users call, on any data: each opens it as a `Table`, and runs the passes."""
