"""Threads, and the ranges of rows that they share out."""
