"""Families of importance densities. Each is a ``protocols.ProposalFamily``."""
