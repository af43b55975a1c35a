"""What is wrong beyond the impedances: a survey of the residuals, and one module for each hypothesis."""
