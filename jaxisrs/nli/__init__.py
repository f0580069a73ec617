"""Nonlinear interference: the models, and what they share."""
