"""Checks of arguments, warnings, types and workers, which serve every layer. Internal."""
