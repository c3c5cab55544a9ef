"""Manifests as users give them: files, presets, `extends`, overrides and several sources."""
