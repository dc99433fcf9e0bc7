"""What is tracked: plain and cooperative fleets, linear models, and users' own."""
