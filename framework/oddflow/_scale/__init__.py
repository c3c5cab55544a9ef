"""Nodes, threads and Dask workers."""
