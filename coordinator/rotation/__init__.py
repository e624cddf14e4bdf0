"""Changing the cluster's secrets while it serves. protocol/security/keyring.py has the stages."""
