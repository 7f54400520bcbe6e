"""Rewriting a model's traced code, so that roots and masks mean what their author meant."""
