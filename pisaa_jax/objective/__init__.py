"""From the user's function, arguments and bounds to a `Problem`, and back."""
