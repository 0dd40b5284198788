"""What users do with a fit: impute, compare models, diagnose and plot."""
