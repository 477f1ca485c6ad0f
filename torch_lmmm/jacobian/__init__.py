"""Reads the dense Jacobian off autograd's graph."""
