"""Bilevel programs in the leader's space, where the followers' variables depend on the leader's."""
