"""Queries that the service evaluates by itself: asking a source, teaching the past, and polling."""
