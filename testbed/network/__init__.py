"""Namespaces, veth pairs, routes, shapers and packet-filter rules."""
