"""What a plugin author sees: the kinds, data types, results, hooks and errors."""
