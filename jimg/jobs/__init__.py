"""Jobs: measuring a survey, choosing settings, running a method, and judging its result."""
