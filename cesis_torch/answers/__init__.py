"""What can be learned from the recorded runs, with no further call of the simulator."""
