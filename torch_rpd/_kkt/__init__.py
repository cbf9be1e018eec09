"""The two gradient rules, unrolled and implicit, each written once for all back ends."""
