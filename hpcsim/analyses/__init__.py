"""From results to the estimators in `stats`: one function for each analysis command."""
