"""The steps of RPD on single rows or small blocks."""
