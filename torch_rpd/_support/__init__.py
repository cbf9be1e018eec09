"""Helpers that know nothing of the problem: checks, torch's modes, threads and memory."""
