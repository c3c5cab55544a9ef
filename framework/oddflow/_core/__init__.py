"""The contract, the registry, the manifest, the runner and snapshots of state."""
