"""What selection and the estimators share: the problem to optimise, its pilot, and the stages before it."""
