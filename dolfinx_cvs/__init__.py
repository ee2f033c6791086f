"""Moments and failure probabilities of FEniCSx models."""
