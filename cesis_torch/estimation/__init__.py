"""The record of a study, and the one place that turns it into estimates and errors."""
