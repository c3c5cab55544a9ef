"""The library: `run`, `features`, `fit`, `load` and `Stream`."""
