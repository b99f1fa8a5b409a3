"""Time loops for any dynamics. Nothing here knows an equation of the model."""
