"""From the table to scores and alarms."""
