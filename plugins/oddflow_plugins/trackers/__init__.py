"""From evidence to incidents: the follower, the trackers and the policy."""
