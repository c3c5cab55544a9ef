"""Calibrators: from residuals and scores to evidence on one scale."""
