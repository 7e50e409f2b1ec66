"""Methods decide which runs to ask for next: tensors in, tensors out."""
