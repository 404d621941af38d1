"""The search for a global minimum. Start at `schedule.py`."""
