"""Fits by mini-batches, with early stopping; and the checkpoints of any long fit."""
