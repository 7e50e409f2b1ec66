"""Answers that read a study's Gaussian processes, where its runs alone are too few."""
