"""Models with integer variables: mixed-integer steps around the continuous loop."""
