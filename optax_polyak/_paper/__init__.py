"""The algorithms of Jiang and Stich, and the published methods that they compare with."""
