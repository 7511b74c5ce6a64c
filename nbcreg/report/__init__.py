"""Tables, notes and plots, from labelled numbers. Internal."""
