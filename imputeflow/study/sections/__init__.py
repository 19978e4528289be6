"""The sections of a report that the core's own results give, with their figures."""
