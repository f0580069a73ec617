"""`evaluate`, its `Result` and its warnings, and the line span by span."""
