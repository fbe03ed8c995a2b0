"""Users' methods, generators and measures: finding, hashing and shipping their code."""
