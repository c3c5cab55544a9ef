"""From scores and alarms to incidents."""
