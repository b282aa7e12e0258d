"""The router agent: delays, loses, marks and shapes packets on every link."""
