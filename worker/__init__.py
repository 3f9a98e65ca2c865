"""The worker service: chunk store, task loop and injected faults.

It is imported as `nestgrad.worker`, and its own modules import each other by relative names.
"""
