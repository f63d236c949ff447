"""Certificates, the trust list and users, as kept under `state_dir`."""
