"""Fast ways to the projection. The mathematics needs none of them."""
