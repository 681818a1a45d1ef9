"""Made-up surveys with a known answer."""
