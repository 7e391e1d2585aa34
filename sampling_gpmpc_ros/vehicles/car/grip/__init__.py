"""The grip that the tyres have shown, and how much of it the car may ask for."""
