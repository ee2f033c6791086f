"""Failure probabilities, quantiles and Sobol' indices: a cheap model, corrected in stages."""
