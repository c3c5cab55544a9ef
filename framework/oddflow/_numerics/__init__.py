"""Compiled code: how kernels are compiled and cached, and the shared threshold."""
