"""Namespaces, veth pairs, routes, shapers and packet-filter rules.

Every node is a namespace. Every link is two veth pairs that meet in one more namespace, the wire,
where its packets are delayed, marked and shaped. So no queue is ever inside a sender or receiver.
"""
