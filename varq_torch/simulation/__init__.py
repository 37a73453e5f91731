"""Judging, copying and playing environments and models."""
