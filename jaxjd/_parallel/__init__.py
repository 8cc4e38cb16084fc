"""Batch axes, and the devices that they are sharded over."""
