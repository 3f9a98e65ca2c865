"""Rounds and membership as pure state machines, with no network and no clock."""
