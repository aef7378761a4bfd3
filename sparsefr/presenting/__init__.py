"""Results for people and for other programs: the report, the status and the export."""
