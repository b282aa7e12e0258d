"""The agents at the ends of a flow: UDP sender and receiver, kernel TCP, programs."""
