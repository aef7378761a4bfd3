"""Telling one system from another, so that a run folder is never resumed by the wrong one."""
