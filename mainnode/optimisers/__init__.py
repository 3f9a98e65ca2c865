"""The objective, and the optimisers that minimise it. Begin with loop.py."""
