"""Measure the library on problems with known answers: ``python -m cesis_torch.benchmarks -h``."""
