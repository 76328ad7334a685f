"""The parts of tenants.py."""
