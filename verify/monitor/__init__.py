"""Showing an open volume over HTTP: Prometheus metrics, and a health page for people."""
