"""Models for screening histories, in which the test misses cases and raises false alarms."""
