"""What is tracked: the fleet model and the general linear model."""
