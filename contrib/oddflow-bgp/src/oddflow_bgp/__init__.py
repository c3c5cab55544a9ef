"""Blackhole routes and FlowSpec rules against floods.

`routes` says what may be announced for an attack, `keeper` for how long, and `daemons` how.
"""
