"""Sums over dyads. Only this package knows tiles, threads, devices and ranks."""
