"""The team's pages: an overview, a page for each study, and one for what changed between two cuts."""
