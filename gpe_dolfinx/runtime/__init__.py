"""What every layer needs: the stack, errors, messages, ranks, signals, caches and files."""
