"""Value at risk and conditional value at risk over scenarios."""
